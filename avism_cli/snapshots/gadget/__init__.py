"""Snapshots of Gadget, Arepo, GIZMO and SWIFT, in HDF5 or in Gadget's binary formats."""

from .joining import kinds, read
from .recognising import find, looks_like

__all__ = ["find", "kinds", "looks_like", "read"]
