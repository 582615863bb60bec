"""The largest spheres that have a given mean density contrast and do not overlap."""
