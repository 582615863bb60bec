"""What all figures share: making one, and writing it."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

import numpy as np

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
def drawing(path: StrPath | None, overwrite: bool, size: tuple[float, float], ax: Any = None) -> Iterator[Any]:
    """Yield a matplotlib Figure, and then write it to a .png or .pdf `path`. The user's `ax` keep their own style."""
    if path is not None:
        require_figure_target(Path(path), overwrite)
    with journal_style() if ax is None else nullcontext():
        figure = new_figure(size) if ax is None else np.ravel(ax)[0].figure
        yield figure
        if path is not None:
            dpi = 250 if figure.get_figwidth() <= PAGE else 130
            with whole_file(Path(path)) as draft, draft.open("wb") as file:
                figure.savefig(file, format=Path(path).suffix.lower().lstrip("."), dpi=dpi, bbox_inches="tight")


def given_axes(ax: Any, names: Sequence[str]) -> dict[str, Any]:
    """Give the user's axes to the panels in their order. With fewer axes, the last panels are left out."""
    axes = list(np.ravel(ax))
    if len(axes) > len(names):
        raise AvismError(f"there are {len(axes)} axes, but the only panels are {', '.join(names)}; give fewer")
    return dict(zip(names, axes, strict=False))


def add_legend(figure: Any, axes: Iterable[Any], ax: Any, **style: Any) -> None:
    """Put one legend above a new figure, or into the first of the user's `ax`."""
    entries = {label: handle for each in axes for handle, label in zip(*each.get_legend_handles_labels(), strict=True)}
    if entries and ax is None:
        figure.legend(entries.values(), entries, loc="outside upper center", **style)
    elif entries:
        np.ravel(ax)[0].legend(entries.values(), entries, title=style.get("title")).set_zorder(50)


def length_label(units: str) -> str:
    """Give the unit of length, as the axis of a figure shows it."""
    return "$h^{-1}$ Mpc" if units.lower() == "mpc/h" else "Mpc"
