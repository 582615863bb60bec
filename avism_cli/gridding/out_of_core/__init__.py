"""Gridding with only a part of the particles in memory: from scratch files, or on several MPI ranks."""
