"""What all figures share: making one, and writing it."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ..model.errors import AvismError, import_extra, writing
from ..runtime.drafts import whole_file
from .files import StrPath

COLOURS = ("#d55e00", "#0072b2", "#009e73", "#cc79a7")  # told apart with any colour vision


@contextmanager
def drawing(path: StrPath | None, size: tuple[float, float]) -> Iterator[Any]:
    """Yield a matplotlib Figure, and then write it to a .png or .pdf `path`."""
    if path is not None and Path(path).suffix.lower() not in (".png", ".pdf"):
        raise AvismError(f"{path}: the suffix picks the format; end the name in .png or .pdf")
    figure = import_extra("matplotlib.figure", "plot").Figure(size, layout="constrained")
    yield figure
    if path is not None:
        with writing(Path(path)), whole_file(Path(path)) as draft:
            figure.savefig(draft, dpi=130, bbox_inches="tight")
