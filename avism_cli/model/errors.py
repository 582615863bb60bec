"""The one error that the package raises for anything that a user can put right."""

import errno
import importlib
import re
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

_VALUE = r"-?\d+(?:\.\d+)?|isotropic|stable|deg|rad|hours|xyz|zyx|density"
# An option, with its value if one follows. What goes on like a file's name is no option.
_OPTION = re.compile(
    rf"`[^`]*`|(?<!\w)'[^']*'|(?<= )--(?P<option>[a-z][a-z0-9-]*)(?![\w/-]|\.\w|\S*:)(?: (?P<value>{_VALUE})\b)?"
)
_ARGUMENTS = {"force": "overwrite=True", "open": "periodic=False", "set": "settings"}
_ONLY_OPTIONS = ("mpi", "split-snapshot")


class AvismError(Exception):
    """Bad input or an unusable environment. The message is one line that names the file, the cause and the remedy."""

    _in_python = False  # whether the error has left a public call, so that its remedy must name arguments

    def __str__(self) -> str:
        return _with_arguments(message_of(self)) if self._in_python else message_of(self)


def message_of(error: AvismError) -> str:
    """The message as it was written, with the options of the command line."""
    return " ".join(Exception.__str__(error).splitlines())


def _with_arguments(message: str) -> str:
    """Each option is the argument of the same name. Text in quotes or backquotes stays as it is."""

    def argument(found: re.Match[str]) -> str:
        option, value = found["option"], found["value"]
        if option is None or option in _ONLY_OPTIONS:
            return found[0]
        name = _ARGUMENTS.get(option, option.replace("-", "_"))
        if value is None:
            return f"`{name}`"
        return f"`{name}={value!r}`" if value[0].isalpha() else f"`{name}={value}`"

    return _OPTION.sub(argument, message).replace("leave the option out", "leave the argument out")


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Put the file's name on whatever goes wrong while it is read."""
    try:
        yield
    except AvismError as error:
        raise AvismError(f"{path}: {message_of(error)}") from None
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
