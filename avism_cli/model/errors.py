"""The one error that the package raises for anything that a user can put right."""

import errno
import importlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType

_WRITING_REMEDIES = {
    errno.ENOENT: "make its folder first",
    **dict.fromkeys((errno.ENOTDIR, errno.EEXIST), "a file stands where a folder is needed, so choose another place"),
    errno.EISDIR: "a folder has that name, so choose another",
    **dict.fromkeys((errno.EACCES, errno.EPERM, errno.EROFS), "choose a folder that you may write to"),
}


class AvismError(Exception):
    """Bad input or an unusable environment. The message is one line: the file, the cause and the remedy."""

    def __str__(self) -> str:
        return " ".join(super().__str__().splitlines())


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Put the file's name on whatever goes wrong while it is read."""
    try:
        yield
    except AvismError as error:
        raise AvismError(f"{path}: {error}") from None
    except FileNotFoundError:
        raise AvismError(f"{path}: no such file; check its name and folder") from None
    except IsADirectoryError:
        raise AvismError(f"{path}: this is a folder; name the file in it") from None
    except PermissionError:
        raise AvismError(f"{path}: you may not read it; ask its owner") from None
    except OSError as error:
        raise AvismError(
            f"{path}: cannot be read ({error.strerror or error}); check that it is whole and readable"
        ) from None


@contextmanager
def writing(path: Path, remedy: str = "") -> Iterator[None]:
    """Put the file's name on whatever goes wrong while it is written."""
    try:
        yield
    except OSError as error:
        remedy = remedy or _WRITING_REMEDIES.get(
            error.errno or 0, "check the folder's free space, quota and permissions"
        )
        raise AvismError(f"{path}: cannot be written ({error.strerror or error}); {remedy}") from None


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise AvismError(
            f"this needs {module.partition('.')[0]}, which is not installed; "
            f"install avism with its '{extra}' extra: pip install '.[{extra}]' in the repository"
        ) from None
