"""Replacing a snapshot's files together.

They are written in a hidden folder, whose name tells how far the replacement has got:

    .avism-NNNNN.TOKEN.draft   being written; thrown away after a crash
    .avism-NNNNN.ready         complete; the old files are being moved into it
    .avism-NNNNN.placing       the old files are gone; the new ones are being moved out

So old and new files never stand side by side, and `settle` can finish what a killed run began. A lock on
`.avism-NNNNN.lock` tells a killed run's files from those of another job that is still at work.
"""

import errno
import fcntl
import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ..model.errors import AvismError, writing

_active: set[tuple[Path, int]] = set()


def file_name(kind: str, number: int) -> str:
    return {"record": f"run{number:05d}.json", "noise": f"noise{number:05d}.json"}.get(kind, f"{kind}{number:05d}")


@contextmanager
def staged(folder: Path, number: int) -> Iterator[Path]:
    """Yield the folder to write the snapshot's files to. They take their place if the block succeeds."""
    draft = folder / f".avism-{number:05d}.{secrets.token_hex(6)}.draft"
    with _claimed(folder, number), writing(folder / file_name("voids", number)):
        draft.mkdir()
        try:
            yield draft
            draft.rename(folder / f".avism-{number:05d}.ready")
        except OSError as error:
            if not draft.exists() or error.errno == errno.ENOTEMPTY:  # on a file system without locks
                raise _taken(folder, number) from None
            raise


def tidy(folder: Path, number: int) -> None:
    """Clear up after a killed run, if there was one."""
    if any(folder.glob(f".avism-{number:05d}.*")):
        with _claimed(folder, number):
            pass


@contextmanager
def _claimed(folder: Path, number: int) -> Iterator[None]:
    """Have the snapshot's files to oneself, and settle them at the end."""
    path = folder / f".avism-{number:05d}.lock"
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
        lock = path.open("a")
    with lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            if not path.exists() or not os.path.samestat(path.stat(), os.fstat(lock.fileno())):
                raise BlockingIOError  # its last holder has just removed it
        except BlockingIOError:
            raise _taken(folder, number) from None
        except OSError:  # many cluster file systems have no locks
            pass
        _active.add((folder, number))
        try:
            yield
        finally:
            settle(folder, number)
            _active.discard((folder, number))


def _taken(folder: Path, number: int) -> AvismError:
    return AvismError(
        f"{folder}: another job is writing snapshot {number} there; give each job its own --shard or --output-dir, "
        "or start several tasks with --mpi"
    )


def settle(folder: Path, number: int) -> None:
    """Throw away a snapshot's unfinished files, and put finished ones in place. Other snapshots' are left alone."""
    ready, placing = (folder / f".avism-{number:05d}.{state}" for state in ("ready", "placing"))
    # Whoever finds the catalogue finds its map, and whoever finds the record finds everything.
    names = [file_name(kind, number) for kind in ("map", "cubes", "mask", "displacement", "randoms", "voids", "record")]
    with writing(folder):
        if ready.exists():
            for name in reversed(names):
                with suppress(FileNotFoundError):
                    (folder / name).rename(ready / f"old-{name}")
            ready.rename(placing)
        if placing.exists():
            for name in names:
                with suppress(FileNotFoundError):
                    (placing / name).rename(folder / name)
            shutil.rmtree(placing)
        for draft in folder.glob(f".avism-{number:05d}.*.draft"):
            shutil.rmtree(draft, ignore_errors=True)
        (folder / f".avism-{number:05d}.lock").unlink(missing_ok=True)


def settle_active() -> None:
    """For a process that is about to end in the middle of a snapshot."""
    for folder, number in list(_active):
        settle(folder, number)
