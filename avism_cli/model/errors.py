"""The one error that the package raises for anything that a user can put right."""

import errno
import importlib
import sys
import traceback
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType

_WRITING_REMEDIES = {
    errno.ENOENT: "make its folder first",
    **dict.fromkeys((errno.ENOTDIR, errno.EEXIST), "a file stands where a folder is needed, so choose another place"),
    errno.EISDIR: "a folder has that name, so choose another",
    **dict.fromkeys((errno.EACCES, errno.EPERM, errno.EROFS), "choose a folder that you may write to"),
}

_OUR_FAULTS = (AssertionError, AttributeError, ImportError, NameError, TypeError)
_ARGUMENTS = {
    "force": "overwrite=True",
    "periodic": "periodic=True",
    "open": "periodic=False",
    "no-subhaloes": "subhaloes=False",
    "set": "settings",
}
_MARK = "\ufdd0"  # which Unicode keeps for a program's own use


class Option(str):
    """An option in the message of an error. It is shown as `--min-mass 0` by the command and as `min_mass=0` in Python.

    The text holds both forms between marks, so that it can be formatted into a message like any other.
    """

    def __new__(cls, name: str, value: object = None) -> "Option":
        option, argument = f"--{name}", _ARGUMENTS.get(name, name.replace("-", "_"))
        if value is not None:
            option, argument = f"{option} {value}", f"{argument}={value!r}"
        return super().__new__(cls, f"{_MARK}{option}{_MARK}`{argument}`{_MARK}")


LEAVE_IT_OUT = f"leave the {_MARK}option{_MARK}argument{_MARK} out"


def shown(message: str, in_python: bool = False) -> str:
    """Give the message with each `Option` in one of its two forms."""
    hidden = 1 if in_python else 2
    return "".join(piece for index, piece in enumerate(message.split(_MARK)) if index % 3 != hidden)


class AvismError(Exception):
    """Bad input or an unusable environment. The message is one line that names the file, the cause and the remedy."""

    _in_python = False  # whether the error has left a public call, so that its remedy must name arguments

    def __str__(self) -> str:
        return shown(message_of(self), self._in_python)


class Unstated(AvismError):
    """Options that must be given, because the input does not state their values. The command shows itself with them."""

    def __init__(self, options: Iterable[str], remark: str = "") -> None:
        self.options = list(dict.fromkeys(options))
        either = f"either {Option('periodic')} or {Option('open')}"
        wanted = [either if option == "periodic" else Option(option) for option in self.options]
        super().__init__(f"the file does not state all that is needed; give {' and '.join(wanted)}{remark}")

    def __reduce__(self) -> tuple[type[AvismError], tuple[str]]:
        return AvismError, (message_of(self),)


def message_of(error: AvismError) -> str:
    """Give the message as it was written, for use in another error."""
    return " ".join(Exception.__str__(error).splitlines())


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Put the file's name on whatever goes wrong while it is read."""
    try:
        yield
    except AvismError as error:
        message = message_of(error)
        error.args = (message if message.startswith(f"{path}: ") else f"{path}: {message}",)
        raise error from None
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


@contextmanager
def library_errors(library: str, what: str = "it") -> Iterator[None]:
    """Turn what a library raises for a damaged file into one line. A fault in our own code is passed on."""
    try:
        yield
    except (AvismError, MemoryError):
        raise
    except Exception as error:
        *_, (frame, _) = traceback.walk_tb(error.__traceback__)
        if frame.f_globals.get("__name__", "").startswith("avism_cli.") and isinstance(error, _OUR_FAULTS):
            raise
        cause = f"{type(error).__name__}: {str(error)[:200]}"
        raise AvismError(
            f"{library} cannot read {what} ({cause}); check that all its files are there and whole"
        ) from None


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say which extra brings it."""
    package = module.partition(".")[0]
    try:
        return importlib.import_module(module)
    except ImportError as error:
        state = f"fails to load ({error})" if sys.modules.get(package) else "is not installed"
        raise AvismError(
            f"this needs {package}, which {state}; "
            f"install avism with its '{extra}' extra: pip install '.[{extra}]' in the repository"
        ) from None


def quote(line: str) -> str:
    """Give a line of a user's file, safe and short enough for a message."""
    line = line.strip()
    return repr(line if len(line) <= 60 else line[:57] + "...")
