"""The few things that MPI ranks do together."""

import logging
import os
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NoReturn, TypeVar

from ..model.errors import AvismError, import_extra
from ..model.grid import Array
from . import threads

log = logging.getLogger("avism")

Value = TypeVar("Value")

_LAUNCHER_SIZES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE")
PIECE = 2**27  # values in a message


class Team:
    """All ranks of the job. Every method but `abort` must be called by all of them."""

    def __init__(self) -> None:
        if not any(name.startswith(("PMI_", "PMIX_", "OMPI_COMM_WORLD")) for name in os.environ):
            _require_one_task()  # before MPI starts, since some libraries end there with a page of their own
        import_extra("mpi4py", "mpi").rc(initialize=False, finalize=True)
        try:
            from mpi4py import MPI
        except (ImportError, RuntimeError) as error:
            raise AvismError(
                f"mpi4py finds no MPI library ({str(error).splitlines()[0]}); load your MPI module, "
                "or pip install mpich"
            ) from None
        if not MPI.Is_initialized():
            _advise_on_pmix(MPI.Get_library_version())
            MPI.Init_thread(MPI.THREAD_FUNNELED)
        self._world: Any = MPI.COMM_WORLD
        self._host: str = MPI.Get_processor_name()
        self.rank: int = self._world.rank
        self.size: int = self._world.size
        if self.size == 1 and "1" not in map(os.environ.get, _LAUNCHER_SIZES):
            _require_one_task()
        for name in _LAUNCHER_SIZES:
            if self.size == 1 and os.environ.get(name, "1") != "1":
                raise AvismError(
                    f"{name} is {os.environ[name]} but MPI sees one rank; "
                    "use the mpiexec of the library that mpi4py loads"
                )

    def gather(self, value: Value) -> list[Value]:
        """Give every rank's value to every rank."""
        arrived = self._world.Ibarrier()
        while not arrived.Test():  # a blocking call would spin, and take CPUs from the ranks that are still at work
            time.sleep(0.002)
        return self._world.allgather(value)

    def rounds(self) -> Iterator[tuple[int, int]]:
        """Whom to send to and whom to receive from, in turns that pair every rank with every rank."""
        for shift in range(self.size):
            yield (self.rank + shift) % self.size, (self.rank - shift) % self.size

    def swap(self, leaving: Array, to: int, arriving: Array, source: int) -> None:
        """Send one array and receive another, in pieces, since Open MPI counts a message's values in 32 bits."""
        leaving, arriving = leaving.reshape(-1), arriving.reshape(-1)
        requests = [self._world.Irecv(arriving[part], source) for part in threads.spans(len(arriving), PIECE)]
        requests += [self._world.Isend(leaving[part], to) for part in threads.spans(len(leaving), PIECE)]
        for request in requests:
            request.Wait()

    def neighbours(self) -> tuple[int, int]:
        """Count the ranks on this rank's node, and those of them that run on its CPUs."""
        mine = threads.usable_cpus()
        local = [cpus for host, cpus in self.gather((self._host, mine)) if host == self._host]
        return len(local), sum(bool(cpus & mine) for cpus in local)

    @contextmanager
    def agreeing(self) -> Iterator[None]:
        """Raise the first AvismError on all ranks, if the block raises one on any rank."""
        message = None
        try:
            yield
        except AvismError as error:
            message = str(error)
        if first := next(filter(None, self.gather(message)), None):
            raise SharedError(first)

    def abort(self) -> NoReturn:
        """End all ranks, so that none waits for this one."""
        sys.stdout.flush()
        sys.stderr.flush()
        time.sleep(0.2)  # the launcher drops output that it has not passed on yet
        self._world.Abort(1)
        raise SystemExit(1)


def _require_one_task() -> None:
    tasks = os.environ.get("SLURM_STEP_NUM_TASKS", "1")
    if tasks != "1" and not threads.in_interactive_step():
        raise AvismError(
            f"srun has started {tasks} tasks, but MPI does not join them, so each would be rank 0; use srun --mpi=pmix "
            "(--mpi=pmi2 for MPICH), or mpiexec"
        )


def _advise_on_pmix(library: str) -> None:
    """Give the remedy beforehand, since an MPICH without PMIx ends the process as it starts."""
    has_only_pmix = "PMIX_RANK" in os.environ and "PMI_RANK" not in os.environ
    if has_only_pmix and library.startswith("MPICH") and "pmix" not in library.lower():
        log.warning(
            "this launcher uses PMIx, which the MPICH that mpi4py loads may lack; if MPI does not start, use the "
            "mpiexec of MPICH, or srun --mpi=pmi2"
        )


class SharedError(AvismError):
    """An error that all ranks know of, so that they can stop, or go on, in step."""
