"""From particles and meshes to density and divergence on a uniform grid."""
