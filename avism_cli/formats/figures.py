"""What all figures share: making one, and writing it."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

from ..model.errors import AvismError, import_extra
from ..runtime.drafts import require_writable, whole_file
from .files import StrPath

COLOURS = ("#d55e00", "#0072b2", "#009e73", "#cc79a7")  # told apart with any colour vision


def require_format(path: Path) -> None:
    if path.suffix.lower() not in (".png", ".pdf"):
        raise AvismError(f"{path}: the suffix picks the format; end the name in .png or .pdf")
    import_extra("matplotlib", "plot")


def new_figure(size: tuple[float, float]) -> Any:
    return import_extra("matplotlib.figure", "plot").Figure(size, layout="constrained")


def write_figure(figure: Any, file: BinaryIO, suffix: str) -> None:
    figure.savefig(file, format=suffix.lower().lstrip("."), dpi=130, bbox_inches="tight")


def save_figure(figure: Any, path: Path) -> None:
    with whole_file(path) as draft, draft.open("wb") as file:
        write_figure(figure, file, path.suffix)


@contextmanager
def drawing(path: StrPath | None, size: tuple[float, float]) -> Iterator[Any]:
    """Yield a matplotlib Figure, and then write it to a .png or .pdf `path`."""
    if path is not None:
        require_format(Path(path))
        require_writable(Path(path))
    figure = new_figure(size)
    yield figure
    if path is not None:
        save_figure(figure, Path(path))
