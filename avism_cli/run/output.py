"""The public faces of a `Run`: `Output`, and what `select` returns."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..formats.arguments import plain, public
from ..formats.files import StrPath
from ..model.catalogue import Found, Level, Map
from ..model.grid import Array, Grid
from ..survey.origin import Origin
from .noise import Noise
from .run import Run
from .stores import FolderStore, MemoryStore

Point = tuple[float, float, float]


@dataclass(frozen=True)
class Box:
    """A rectangular region. It wraps in a periodic box.

    Parameters
    ----------
    low, high : three floats
        The x, y and z of two opposite corners, in comoving Mpc.

    Examples
    --------
    >>> octant = output.voids(region=avism_cli.Box((0, 0, 0), (75, 75, 75)))
    """

    low: Point
    high: Point

    def __post_init__(self) -> None:
        _in_mpc(self)


@dataclass(frozen=True)
class Sphere:
    """A spherical region. It wraps in a periodic box.

    Parameters
    ----------
    centre : three floats
        The x, y and z of the centre, in comoving Mpc.
    radius : float
        In comoving Mpc.

    Examples
    --------
    >>> near = output.voids(region=avism_cli.Sphere((0, 0, 0), 50))
    """

    centre: Point
    radius: float

    def __post_init__(self) -> None:
        _in_mpc(self)


def _in_mpc(region: Box | Sphere) -> None:
    for name, value in vars(region).items():
        object.__setattr__(region, name, plain(value, name, "length"))


def _cells_around(region: Box | Sphere, grid: Grid) -> list[Array]:
    """List the cells along x, y and z of the smallest block that has every cell whose centre is in the region.

    In a periodic box, the indices can lie beyond the faces.
    """
    if isinstance(region, Sphere):
        low, high = np.subtract(region.centre, region.radius), np.add(region.centre, region.radius)
    else:
        low, high = np.array(region.low, float), np.array(region.high, float)
    first, last = np.ceil(grid.index(low) - 1e-9), np.floor(grid.index(high) + 1e-9)
    if grid.periodic:  # no cell is listed twice
        is_whole = last - first + 1 >= grid.cells
        first, last = np.where(is_whole, 0, first), np.where(is_whole, grid.cells - 1, last)
    else:
        first, last = first.clip(0, grid.cells), last.clip(-1, grid.cells - 1)
    return [np.arange(int(start), int(end) + 1) for start, end in zip(first, last, strict=True)]


def _block_of(field: Array, cells: list[Array]) -> Array:
    """Take a block of cells. It is a view of the field unless it crosses a face."""
    if all(len(each) and 0 <= each[0] <= each[-1] < len(field) for each in cells):
        return field[tuple(slice(each[0], each[-1] + 1) for each in cells)]
    return field[np.ix_(*(each % len(field) for each in cells))]


def _ids_within(region: Box | Sphere, grid: Grid, labels: Array) -> Array:
    """List the voids that have a cell centre in the region."""
    cells = _cells_around(region, grid)
    labels = _block_of(labels, cells)
    if isinstance(region, Sphere):
        offsets = (grid.centres[each % grid.cells] - centre for each, centre in zip(cells, region.centre, strict=True))
        x, y, z = (grid.wrapped(offset) ** 2 for offset in offsets)
        labels = labels[x[:, None, None] + y[:, None] <= region.radius**2 - z]
    ids = np.unique(labels)
    return ids[ids > 0]


class Results:
    """The voids of a finished run, or those that `select` has chosen."""

    def __init__(self, run: Run) -> None:
        self._run = run
        self.name, self.snapshot, self.levels, self.cuts = run.name, run.snapshot, run.levels, run.cuts

    def __repr__(self) -> str:
        return f"<Results of {self.name}; {'; '.join(map(str, self.levels))}>"

    def level(self, level: int | None = None) -> Level:
        """Give the catalogue of one level, with the size of its grid.

        Parameters
        ----------
        level : int, optional
            The level's number. The default is the first level.

        Returns
        -------
        Level
            Its voids, its cells and its filling fraction.
        """
        return self._run.level(level)

    def voids(self, level: int | None = None, region: Box | Sphere | None = None) -> Array:
        """Give the voids of one level.

        Parameters
        ----------
        level : int, optional
            The level's number. The default is the first level.
        region : Box or Sphere, optional
            Keep only the voids that have the centre of a cell in this region.

        Returns
        -------
        structured array
            A row for each void, with the columns that `Level` describes.
        """
        voids = self.level(level).voids
        return voids if region is None else voids[np.isin(voids["id"], self._ids(level, region))]

    def cubes(self, level: int | None = None, region: Box | Sphere | None = None) -> Array:
        """Give the cubes of one level. The run must have been made with the setting write_cubes.

        Parameters
        ----------
        level : int, optional
            The level's number. The default is the first level.
        region : Box or Sphere, optional
            Keep only the cubes of the voids in this region.

        Returns
        -------
        structured array
            A row for each cube, with the columns that `Found` describes.
        """
        cubes = self._run.cubes(level)
        if region is None:
            return cubes
        return cubes[np.isin(np.where(cubes["void"] < 0, cubes["id"], cubes["void"]), self._ids(level, region))]

    def map(self, level: int | None = None, region: Box | Sphere | None = None) -> Map:
        """Give the gridded fields of one level. Those in a file are memory-mapped.

        Parameters
        ----------
        level : int, optional
            The level's number. The default is the first level.
        region : Box or Sphere, optional
            Keep only the smallest block of cells that holds this region.

        Returns
        -------
        Map
            Each cell's void, density contrast and divergence.
        """
        whole = self._run.map(level)
        if region is None:
            return whole
        cells = _cells_around(region, self._run.grid(level))
        return Map(*(_block_of(field, cells) for field in (whole.labels, whole.delta, whole.divergence)))

    def mask(self, level: int | None = None) -> Array | None:
        """Give a survey's mask on one level.

        Parameters
        ----------
        level : int, optional
            The level's number. The default is the first level.

        Returns
        -------
        array of bool, or None
            True for the cells [x, y, z] inside the survey. A run without a mask gives None.
        """
        mask = self._run.mask(level)
        return None if mask is None else mask.copy("F")

    def noise(self, level: int | None = None) -> Noise | None:
        """Give what `avism_cli.noise` has stored for one level.

        Parameters
        ----------
        level : int, optional
            The level's number. The default is the first level.

        Returns
        -------
        object, or None
            It has the arrays `ids`, `significance` and `false_rate`. It is None if no trials have been run.
        """
        return self._run.noise(level)

    @property
    def periodic(self) -> bool:
        """Whether the box is periodic. If no record or config says, it is periodic if voids reach its faces."""
        return self._run.periodic

    @property
    def has_velocities(self) -> bool:
        """False if the divergence comes from linear theory, and so is a multiple of delta in a unit of its own."""
        return self._run.has_velocities

    @property
    def redshift(self) -> float | None:
        """The snapshot's redshift. It is None for the output of avism.x, which does not state it."""
        return self._run.redshift

    @property
    def version(self) -> str | None:
        """The version of avism that found the voids. It is None for the output of avism.x."""
        return self._run.version

    @property
    def settings(self) -> dict[str, Any]:
        """The settings that decided the result, by name. They are empty if they are not known."""
        return self._run.store.settings

    @property
    def origin(self) -> Origin | None:
        """How a converter placed the catalogue in the box, or None."""
        return self._run.origin

    @property
    def shifts(self) -> Array | None:
        """The displacement [x, y, z] in Mpc by which a reconstruction moved the tracers, or None."""
        return self._run.store.shifts

    def _ids(self, level: int | None, region: Box | Sphere) -> Array:
        return _ids_within(region, self._run.grid(level), self.map(level).labels)


class Output(Results):
    """The output files of one snapshot, from avism or from avism.x.

    Parameters
    ----------
    path : path
        A run folder, an output folder or a voidsNNNNN file.
    snapshot : int, optional
        The snapshot's number. It is needed if the folder holds several.

    Attributes
    ----------
    levels : list of Level
        The catalogue of each level.
    folder : Path
        The folder that holds the files.

    Examples
    --------
    >>> output = avism_cli.Output("demo")
    >>> near = output.voids(region=avism_cli.Sphere((0, 0, 0), 50))
    """

    @public()
    def __init__(self, path: StrPath = ".", snapshot: int | None = None) -> None:
        self._store = FolderStore(Path(path), snapshot)
        self.folder = self._store.folder
        super().__init__(Run(self._store))

    @property
    def run_folder(self) -> Path:
        """The folder that holds the config and the inputs."""
        return self._store.inputs.folder

    @property
    def inputs(self) -> dict[str, Any] | None:
        """The size and time of each input file when it was read, if that is known."""
        return self._store.record.get("inputs")


AnyRun = Results | Run | Found | Sequence[Found] | StrPath


def as_results(given: AnyRun) -> Results:
    if isinstance(given, Results):
        return given
    if isinstance(given, str | os.PathLike):
        return Output(given)
    return Results(given if isinstance(given, Run) else Run(MemoryStore(given)))


def as_run(given: AnyRun) -> Run:
    """Give the `Run` behind any of the forms in which an analysis accepts one."""
    return as_results(given)._run
