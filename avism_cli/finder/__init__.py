"""From density and divergence to voids.

`level` runs the steps in this order: `cubes`, `merging` and `cleanup`, or `spheres` in their place; `basins`; and
`properties`. `method` says which of them each method takes.
"""
