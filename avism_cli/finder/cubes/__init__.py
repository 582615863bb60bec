"""Growing a cube from each seed, and choosing the cubes that are kept."""
