"""The centres and the shapes of voids."""
