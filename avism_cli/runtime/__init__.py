"""How the work runs: compilation, threads, memory, progress and MPI."""
