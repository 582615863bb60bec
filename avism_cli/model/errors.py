"""The one error that the package raises for anything that a user can put right."""

import importlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType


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
    except OSError as error:
        raise AvismError(
            f"{path}: cannot be read ({error.strerror or error}); check that it is whole and readable"
        ) from None


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Put the file's name on whatever goes wrong while it is written."""
    try:
        yield
    except OSError as error:
        raise AvismError(
            f"{path}: cannot be written ({error.strerror or error}); check the folder's free space, "
            "quota and permissions"
        ) from None


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise AvismError(
            f"this needs {module.partition('.')[0]}, which is not installed; "
            f"install avism with its '{extra}' extra: pip install '.[{extra}]' in the repository"
        ) from None
