"""Everything that imports Numba. It is needed only when a kernel is not in the cache."""
