"""Filling the holes in voids, and joining their periodic copies."""
