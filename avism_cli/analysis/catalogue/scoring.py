"""Comparing a run on the mock with the voids that were put there."""

import json
from pathlib import Path

import numpy as np

from ...folder.layout import MOCK_TRUTH
from ...formats.arguments import public
from ...formats.files import StrPath
from ...formats.tables.result import ResultTable
from ...model.catalogue import Ellipsoid, Level
from ...model.errors import AvismError, reading
from ...model.grid import Array
from ...outputs.any_run import AnyRun, as_results
from ...outputs.output import inputs_of
from .comparison import match_voids
from .geometry import ellipticities

_COLUMNS = [
    ("true_radius", float),
    ("id", int),
    ("centre_offset", float),
    ("radius_error", float),
    ("ellipticity_error", float),
]


@public()
def score_mock(output: AnyRun, mock: StrPath | None = None) -> ResultTable:
    """Compare a run on the mock test with the true voids.

    Voids are matched one to one by their overlap. The geometric centre of the found void must lie inside the true one.

    Parameters
    ----------
    output : path, Output, Found or list of Found
        A finished run, or what `select` returns.
    mock : path, optional
        The folder that `make_mock` wrote. The default is the run's own folder.

    Returns
    -------
    ResultTable
        A row for each true void. `true_radius` is (abc)^(1/3) in Mpc, and `id` is that of the matching void.
        `centre_offset` and `radius_error` are in units of the true radius, and `ellipticity_error` is a difference.
        Without a match, the ID is 0 and the errors are NaN.

    Examples
    --------
    >>> recovered = (avism_cli.score_mock("test")["id"] > 0).sum()
    """
    output = as_results(output)
    if (folder := mock or getattr(output, "run_folder", None)) is None:
        raise AvismError("results in memory do not know their mock; name its folder with mock=")
    if mock is None and (inputs := inputs_of(output)):
        inputs.require_current()
    truth, level = _read_truth(Path(folder) / MOCK_TRUTH), output.level()
    found = dict(match_voids(_paint(truth, level), output.map().labels).pairs)
    voids = {int(void["id"]): void for void in level.voids}
    shapes, rows = dict(zip(voids, ellipticities(output, level.number), strict=True)), []
    for number, true in enumerate(truth, 1):
        radius, void = np.cbrt(true.semi_axes.prod()), voids.get(found.get(number, 0))
        centre = np.array([np.inf if void is None else void[f"geometric_{axis}"] for axis in "xyz"])
        if void is None or true.depth(centre) > 1:
            rows.append((radius, 0, np.nan, np.nan, np.nan))
            continue
        ellipticity = shapes[void["id"]]
        errors = np.linalg.norm(centre - true.centre) / radius, void["radius"] / radius - 1
        rows.append((radius, void["id"], *errors, ellipticity - (1 - true.semi_axes[2] / true.semi_axes[0])))
    return ResultTable.of(np.array(rows, _COLUMNS), {"true_radius": "Mpc"}, {})


def _read_truth(path: Path) -> list[Ellipsoid]:
    with reading(path):
        try:
            stored = json.loads(path.read_bytes())["voids"]
            return [Ellipsoid(**{name: np.array(values, float) for name, values in void.items()}) for void in stored]
        except (ValueError, KeyError, TypeError, AttributeError):
            raise AvismError("the file is damaged; make the mock again") from None


def _paint(truth: list[Ellipsoid], level: Level) -> Array:
    labels, centres = np.zeros((level.cells,) * 3, np.int32), level.cell_centres
    for number, void in enumerate(truth, 1):
        near = [np.flatnonzero(np.abs(centres - middle) < void.semi_axes[0]) for middle in void.centre]
        points = np.stack(np.meshgrid(*(centres[indices] for indices in near), indexing="ij"), axis=-1)
        labels[np.ix_(*near)] += number * (void.depth(points) < 1)
    return labels
