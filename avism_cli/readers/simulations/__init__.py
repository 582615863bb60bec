"""Snapshots of Gadget, Arepo, GIZMO and SWIFT, in HDF5 or in Gadget's binary formats."""
