"""Checking where a result is to be written, before the work and before any input could be lost."""

from collections.abc import Iterable
from pathlib import Path

from ..folder.record import refuse_overwriting
from ..formats.files import StrPath
from ..formats.tables.writing import require_format
from ..model.errors import AvismError
from ..runtime.drafts import require_free
from .run import Run


def require_target(path: StrPath | None, overwrite: bool, run: Run | None = None, read: Iterable[Path] = ()) -> None:
    """Refuse a path that is not free. The run's inputs and the files that are `read` are never replaced."""
    if path is None:
        return
    if Path(path).is_file():
        inputs = run.input_files if run else None
        refuse_overwriting(Path(path), [*read, *(inputs.protected(Path(path)) if inputs else ())])
    require_free(Path(path), overwrite)


def require_table_target(
    path: StrPath | None, overwrite: bool, run: Run | None = None, read: Iterable[Path] = (), with_arrays: bool = False
) -> None:
    if path is not None:
        require_format(Path(path), with_arrays)
    require_target(path, overwrite, run, read)


def require_distinct(*paths: StrPath | None) -> None:
    given = [Path(path).resolve() for path in paths if path is not None]
    if len(set(given)) < len(given):
        raise AvismError(f"{given[0]}: two results would be written to this file; give each its own name")
