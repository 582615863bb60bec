"""What all figures share: making one, and writing it."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ..model.errors import AvismError
from ..runtime.drafts import require_free, whole_file
from ..sources.files import StrPath

COLOURS = ("#d55e00", "#0072b2", "#009e73", "#cc79a7")  # told apart with any colour vision
COLUMN, PAGE = 3.5, 7.2  # the widths of a journal's column and page, in inches


def require_figure_target(path: Path, overwrite: bool, makes_folders: bool = False) -> None:
    if path.suffix.lower() not in (".png", ".pdf"):
        raise AvismError(f"{path}: the suffix picks the format; end the name in .png or .pdf")
    require_free(path, overwrite, makes_folders=makes_folders)


@contextmanager
def journal_style() -> Iterator[None]:
    """Use the style of figures that are printed at their own size."""
    from matplotlib import rc_context

    sizes = {"font.size": 8, "axes.titlesize": 8, "legend.fontsize": 8, "lines.linewidth": 1, "lines.markersize": 3}
    ticks = {"xtick.direction": "in", "ytick.direction": "in", "xtick.top": True, "ytick.right": True}
    style = {**sizes, **ticks, "axes.linewidth": 0.6, "legend.frameon": False, "pdf.fonttype": 42}
    with rc_context(style):
        yield


def new_figure(size: tuple[float, float], laid_out: bool = True) -> Any:
    from matplotlib.figure import Figure

    return Figure(size, layout="constrained" if laid_out else None)


@contextmanager
def drawing(path: StrPath | None, overwrite: bool, size: tuple[float, float]) -> Iterator[Any]:
    """Yield a matplotlib Figure, and then write it to a .png or .pdf `path`."""
    if path is not None:
        require_figure_target(Path(path), overwrite)
    with journal_style():
        figure = new_figure(size)
        yield figure
        if path is not None:
            dpi = 250 if figure.get_figwidth() <= PAGE else 130
            with whole_file(Path(path)) as draft, draft.open("wb") as file:
                figure.savefig(file, format=Path(path).suffix.lower().lstrip("."), dpi=dpi, bbox_inches="tight")


def length_label(units: str) -> str:
    """Give the unit of length, as the axis of a figure shows it."""
    return "$h^{-1}$ Mpc" if units.lower() == "mpc/h" else "Mpc"
