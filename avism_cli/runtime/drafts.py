"""Writing files so that they appear whole and together, or not at all.

A set of files is written in a hidden folder beside their places. Its name tells how far the replacement has got:

    .avism-KEY.TOKEN.draft   being written; thrown away after a crash
    .avism-KEY.ready         complete; the old files are being moved into it, or into a subfolder that is kept
    .avism-KEY.placing       the old files are gone; the new ones are being moved out

So old and new files never stand side by side, and the next writer can finish or clear what a killed one began. A lock
on `.avism-KEY.lock` tells a killed process's files from those of another job that is still at work.
"""

import errno
import fcntl
import hashlib
import os
import secrets
import shutil
import tempfile
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from ..model.errors import AvismError, Option, writing

_KEEP_IN = "keep-old-files-in"
_active: set["FileSet"] = set()
_moving = threading.RLock()  # held while files change places, so that a signal never finds another thread halfway


@dataclass(frozen=True)
class FileSet:
    """Files of one folder that are replaced together. The last name is the first to go and the last to appear."""

    folder: Path
    key: str
    names: tuple[str, ...]
    label: Path  # for an error message
    when_taken: str = "another job is writing it; wait for that job, or choose another name"

    @contextmanager
    def replacing(self) -> Iterator[Path]:
        """Yield the folder to write in. If the block succeeds, its files replace all of the old ones."""
        draft = self._hidden(f"{secrets.token_hex(6)}.draft")
        with writing(self.label), self._claimed():
            with _moving:
                self.settle()
                draft.mkdir()
            try:
                yield draft
                with _moving:
                    if len(self.names) == 1:  # one rename is atomic by itself
                        (draft / self.names[0]).replace(self.folder / self.names[0])
                    else:
                        draft.rename(self._hidden("ready"))
            except OSError as error:
                if not draft.exists() or error.errno == errno.ENOTEMPTY:  # on a file system without locks
                    raise AvismError(f"{self.label}: {self.when_taken}") from None
                raise

    def keep_old(self, draft: Path, subfolder: str) -> None:
        """Have the files that a draft replaces moved into a subfolder. The draft notes that, in case of a crash."""
        (draft / _KEEP_IN).write_text(subfolder)

    def exists_in(self, folder: Path) -> bool:
        return any(os.path.lexists(folder / name) for name in self.names)

    def tidy(self) -> None:
        """Clear up after a killed process, if there was one."""
        if any(self.folder.glob(f".avism-{self.key}.*")):
            with writing(self.folder), self._claimed():
                pass

    def settle(self) -> None:
        """Throw away unfinished files, and put finished ones in place. Other sets are left alone."""
        ready, placing = self._hidden("ready"), self._hidden("placing")
        if ready.exists():
            note = ready / _KEEP_IN
            aside = self.folder / note.read_text() if note.exists() else ready / "old"
            aside.mkdir(exist_ok=True)
            for name in reversed(self.names):
                with suppress(FileNotFoundError):
                    (self.folder / name).rename(aside / name)
            ready.rename(placing)
        if placing.exists():
            for name in self.names:
                with suppress(FileNotFoundError):
                    (placing / name).rename(self.folder / name)
            # NFS cannot remove an old file that is still open. As a draft, it is left for a later writer to remove.
            placing.rename(self._hidden(f"{secrets.token_hex(6)}.draft"))
        for path in self.folder.glob(f".avism-{self.key}.*.draft"):
            shutil.rmtree(path, ignore_errors=True)

    def release(self) -> None:
        with _moving:
            self.settle()
            self._hidden("lock").unlink(missing_ok=True)

    @contextmanager
    def _claimed(self) -> Iterator[None]:
        """Hold the lock, and settle the files at the end."""
        path = self._hidden("lock")
        with ExitStack() as stack:
            with _moving:  # so that a signal finds no lock file that `settle_active` does not know
                lock = stack.enter_context(path.open("a"))
                try:
                    fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                    if not path.exists() or not os.path.samestat(path.stat(), os.fstat(lock.fileno())):
                        raise BlockingIOError  # its last holder has just removed it
                except BlockingIOError:
                    raise AvismError(f"{self.label}: {self.when_taken}") from None
                except OSError:  # many cluster file systems have no locks
                    pass
                _active.add(self)
            try:
                yield
            finally:
                self.release()
                _active.discard(self)

    def _hidden(self, state: str) -> Path:
        return self.folder / f".avism-{self.key}.{state}"


@contextmanager
def whole_file(path: Path) -> Iterator[Path]:
    """Yield a hidden path of the same name to write to. It becomes `path` if the block succeeds."""
    key = hashlib.sha256(os.fsencode(path.name)).hexdigest()[:12]
    with FileSet(path.parent, key, (path.name,), path).replacing() as draft:
        yield draft / path.name


def require_writable(path: Path, makes_folders: bool = False) -> None:
    """Find out now, and not after the work, whether a file can be written there."""
    folder = next(filter(Path.exists, path.absolute().parents)) if makes_folders else path.parent
    with writing(path):
        if path.is_dir():
            raise IsADirectoryError(errno.EISDIR, os.strerror(errno.EISDIR))
        tempfile.TemporaryFile(dir=folder).close()


def require_free(path: Path, overwrite: bool, makes_folders: bool = False) -> None:
    """Refuse a path that cannot be written, or where a file would be replaced without the user's consent."""
    require_writable(path, makes_folders)
    if os.path.lexists(path) and not overwrite:
        raise AvismError(f"{path}: exists already; move it away, or replace it with {Option('force')}")


def settle_active() -> None:
    """Finish or discard the drafts of a process that is about to end while it writes."""
    _moving.acquire()  # and keep it, since the process ends
    for files in list(_active):
        files.release()
