"""All that compiles, caches and calls kernels. Each module imports only those that are listed before it.

- `calling.py` loads machine code and calls it, without Numba.
- `deferred.py` has the stand-ins for helpers and operations, and finds all that a kernel is made of.
- `cache.py` keeps machine code on disk, and fills that cache from other processes.
- `compiler/` has everything that imports Numba. It is loaded only when it is needed.
- `jit.py` has the decorators, and chooses between the fast loader and Numba's plain path.
- `operations.py` has operations for kernels to use.
"""
