"""The catalogue as one table with units. Each column is measured only when it is asked for."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from ..model.catalogue import VOID, geometric_centres
from ..model.errors import AvismError, Option, quote
from ..model.grid import Array
from ..model.parameters import Centre, Coordinates, require_centre
from ..model.units import Scale, Units, public
from ..results.columns import descriptions
from ..results.output import AnyRun, as_run, require_table_target
from ..results.run import Run
from ..results.samples import own_samples
from ..results.table import ResultTable
from ..runtime import threads
from ..sources.files import StrPath
from ..sources.tracers import Tracers
from .cores import cores_of
from .geometry import geometry_of
from .headers import header_of
from .map_file import require_map_target, write_map
from .pairs import PairSums, Spheres

_PREFIXES = ("", "geometric_", "core_", "seed_")
POSITIONS = tuple(prefix + axis for prefix in _PREFIXES for axis in "xyz")
SKY = tuple(prefix + name for prefix in _PREFIXES for name in ("ra", "dec", "redshift"))
NOISE = ("significance", "false_rate")
_OF_SUBVOIDS = ("subvoids", "subvoid_share")

_UNITS = {
    **dict.fromkeys((*POSITIONS, "radius", "parent_radius", "a", "b", "c"), "Mpc"),
    **{name: "deg" for name in (*SKY, "angular_radius") if not name.endswith("redshift")},
    **{f"velocity_{axis}": "km/s" for axis in "xyz"},
    "edge_distance": "Mpc",
    "tracer_mass": "solMass",
    "volume": "Mpc3",
    "mass": "solMass",
}
TRACER_COLUMNS = (
    "tracers",
    "tracer_mass",
    "tracer_density",
    "velocity_x",
    "velocity_y",
    "velocity_z",
    "enclosed_3r",
    "edge_distance",
)

_ENCLOSED_AT = 3.0  # void radii


@public()
def export(
    output: AnyRun,
    path: StrPath | None = None,
    *,
    columns: str | Sequence[str] | None = None,
    centre: Centre = "geometric",
    units: Units = "mpc",
    coordinates: Coordinates = "box",
    tracers: bool = False,
    level: int | None = None,
    map: StrPath | None = None,
    overwrite: bool = False,
) -> ResultTable:
    """Make one table of the voids of all levels, with their shapes, edge flags and a survey's sky coordinates.

    Parameters
    ----------
    output : path, Output, Found or list of Found
        A finished run, or what `select` returns.
    path : path, optional
        A file to write the table to, in a format of `ResultTable.write`.
    columns : str or list of str, optional
        The columns to give, in this order, such as "id,ra,dec,redshift,radius". The default is all that the run has.
    centre : {"geometric", "core"}
        The centre that the columns `x`, `y`, `z`, `ra`, `dec` and `redshift` give, as in `correlate`.
    units : {"mpc", "mpc/h"}
        The unit of lengths. Masses are in Msun or Msun/h to match.
    coordinates : {"box", "table"}
        With "table", positions have the origin of the table that was converted. Those in a box also have its unit.
    tracers : bool
        Add what the run's own tracers say of each void: their number, mass, density and bulk velocity, and the contrast
        within three radii. A survey's voids also get their distance from its edge.
    level : int, optional
        Take only this level. By default, the table has all levels, and the map is that of the first.
    map : path, optional
        A .vtkhdf file to write the labels, delta, the divergence and the mask to, with the table. ParaView opens it.
    overwrite : bool
        Replace a file that exists.

    Returns
    -------
    ResultTable
        A row for each void.

    Examples
    --------
    >>> voids = avism_cli.export("demo", "voids.fits", units="mpc/h")
    """
    run = as_run(output)
    require_table_target(path, overwrite, run)
    require_map_target(map, path, overwrite, run)
    scale = run.scale(units)
    chosen = run.levels if level is None else [run.level(level)]
    levels = [Catalogue(run, each.number, scale, coordinates, centre, tracers) for each in chosen]
    names = levels[0].names if columns is None else _names_in(columns)
    values = {name: np.concatenate([each.column(name) for each in levels]) for name in names}
    header = header_of(run, scale, level) | {"centre": centre, "coords": coordinates}
    table = ResultTable.of(values, descriptions("export"), levels[0].units, header)
    if map is not None:
        number = chosen[0].number
        whole, voids = run.uncut.map(number), table[: len(chosen[0].voids)]
        voids.meta |= header_of(run, scale, number)
        fields = {"labels": run.label_planes(number), "delta": whole.delta.T, "divergence": whole.divergence.T}
        write_map(map, run, number, fields, voids, scale, coordinates)
    if path is not None:
        table.write(path, overwrite=overwrite)
    return table


def _names_in(columns: str | Sequence[str]) -> list[str]:
    names = [name.strip() for name in (columns.split(",") if isinstance(columns, str) else columns)]
    if not names or len(set(names)) < len(names):
        raise AvismError(f"name each of the {Option('columns')} once, as in 'id,x,y,z,radius'")
    return names


class Catalogue:
    """The voids of one level. `names` are in the order of the exported table."""

    def __init__(
        self,
        run: Run,
        level: int,
        scale: Scale,
        coordinates: str = "box",
        centre: str = "geometric",
        with_tracers: bool = False,
    ) -> None:
        require_centre(centre)
        self._run, self._level, self._scale = run, level, scale
        self._placement = run.placement(coordinates, scale)
        self._voids = run.voids(level)
        self._columns: dict[str, Callable[[], Array]] = {
            "level": lambda: np.full(len(self._voids), level),
            **{name: partial(self._voids.__getitem__, name) for name in VOID.names or ()},
            **{name: partial(self._shape, name) for name in ("ellipticity", "inverse_porosity", "touches_mask")},
            "touches_face": partial(self._shape, "touches_face"),
            **{name: partial(self._on_sky, name) for name in SKY},
            "angular_radius": partial(self._on_sky, "angular_radius"),
            "mask_share": partial(self._shape, "mask_share"),
            **{axis: partial(self._shape, "semi_axes", i) for i, axis in enumerate("abc")},
            **{
                f"{axis}_{part}": partial(self._shape, "directions", i, j)
                for i, axis in enumerate("abc")
                for j, part in enumerate("xyz")
            },
            "min_density": partial(self._shape, "min_density"),
            **{name: partial(self._noise, name) for name in NOISE},
            **{f"core_{axis}": partial(self._core, i) for i, axis in enumerate("xyz")},
            **{name: partial(self._of_tracers, name) for name in TRACER_COLUMNS},
            **{name: partial(self._of_subvoids, name) for name in _OF_SUBVOIDS},
        }
        for axis in "xyz":  # voidsNNNNN has the seed under these names
            self._columns[f"seed_{axis}"] = self._columns[axis]
            self._columns[axis] = self._columns[f"{centre}_{axis}"]
        self._with_tracers = with_tracers

    @property
    def names(self) -> list[str]:
        """The columns that this run has."""
        run, absent = self._run, set(TRACER_COLUMNS)
        if self._with_tracers:
            absent -= set(_tracer_columns(run, self._level))
        if run.sky_origin is None:
            absent |= {*SKY, "angular_radius"}
        if any(run.noise(level.number) is None for level in run.levels):
            absent |= set(NOISE)
        if len(run.uncut.levels) == 1:
            absent |= set(_OF_SUBVOIDS)
        return [name for name in descriptions("export") if name not in absent]

    @property
    def units(self) -> dict[str, str]:
        return self._scale.names(_UNITS) | dict.fromkeys(POSITIONS, self._placement.unit_name)

    def column(self, name: str) -> Array:
        if name not in self._columns:
            raise AvismError(f"the catalogue has no column {quote(name)}; choose from {', '.join(self.names)}")
        values = self._columns[name]()
        if name in POSITIONS:
            return self._placement.from_box(values, "xyz".index(name[-1]))
        return self._scale.converted(values, _UNITS.get(name))

    def _shape(self, name: str, *index: int) -> Array:
        return getattr(geometry_of(self._run, self._level), name)[(slice(None), *index)]

    def _core(self, axis: int) -> Array:
        return cores_of(self._run, self._level)[:, axis]

    def _on_sky(self, name: str) -> Array:
        origin = self._run.sky_origin
        if origin is None:
            raise AvismError(f"{self._run.name}: only a run from `avism convert survey` has the column {name}")
        if name == "angular_radius":
            distance = np.linalg.norm(geometric_centres(self._voids) - origin.offset, axis=1)
            return np.degrees(np.arcsin((self._voids["radius"] / distance).clip(max=1)))
        centre, joint, coordinate = name.rpartition("_")
        position = np.array([self._columns[centre + joint + axis]() for axis in "xyz"])
        return origin.to_sky(position)[SKY.index(coordinate)]

    def _of_tracers(self, name: str) -> Array:
        columns = _tracer_columns(self._run, self._level)
        if name not in columns:
            raise AvismError(f"{self._run.name}: its tracers give only the columns {', '.join(columns)}")
        return columns[name]

    def _of_subvoids(self, name: str) -> Array:
        """Measure the sub-voids of the next level, whatever the cuts."""
        whole, ids = self._run.uncut, self._voids["id"]
        if self._level == whole.levels[-1].number:
            return np.zeros(len(ids), np.int64) if name == "subvoids" else np.full(len(ids), np.nan)
        below, size = whole.voids(self._level + 1), ids.max(initial=0) + 1
        if name == "subvoids":
            return np.bincount(below["parent"], minlength=size)[ids]
        return np.bincount(below["parent"], below["volume"], size)[ids] / self._voids["volume"]

    def _noise(self, name: str) -> Array:
        noise = self._run.noise(self._level)
        if noise is None:
            raise AvismError(f"{self._run.name}: a cut on {name} needs this run's noise; run `avism noise` first")
        return getattr(noise, name)


def _tracer_columns(run: Run, level: int) -> dict[str, Array]:
    """Give what the tracers themselves say of each void, without the smoothing of the finder's fields."""
    whole = run.remembered(("contents", level), lambda: _measure_tracers(run.uncut, level))
    return {name: values[run.kept_rows(level)] for name, values in whole.items()}


@threads.using_chosen()
def _measure_tracers(run: Run, level: int) -> dict[str, Array]:
    if run.config.has_mesh:
        raise AvismError(f"{run.name}: its input is a grid, which has no tracers; leave {Option('tracers')} out")
    voids = run.voids(level)
    grid = run.grid(level)
    is_on_sky = run.selection.observer is not None
    tracers, randoms = own_samples(run)
    centres = grid.wrapped(geometric_centres(voids))

    def sums_by_void(points: Tracers, *quantities: Array) -> list[Array]:
        labels = run.labels_at(points.position, level)
        size = voids["id"].max(initial=0) + 1
        return [np.bincount(labels, quantity, size)[voids["id"]] for quantity in quantities]

    (found,) = sums_by_void(tracers, tracers.weight)
    # A void of the method avism can have cells outside the mask, whose tracers are its members too.
    every = tracers if run.config.rules.spheres or run.selection.mask is None else run.tracers()
    (count,) = sums_by_void(every, np.ones(len(every)))
    if randoms is None:
        expected_share = voids["volume"] / grid.box**3
    else:
        (expected_share,) = sums_by_void(randoms, randoms.weight / randoms.weight.sum())
    columns: dict[str, Array] = {"tracers": count.astype(np.int64)}
    with np.errstate(divide="ignore", invalid="ignore"):
        massive = tracers if is_on_sky or tracers.weight_formula != "none" else own_samples(run, "mass")[0]
        if not is_on_sky:
            (columns["tracer_mass"],) = sums_by_void(massive, massive.weight)
        columns["tracer_density"] = found / (expected_share * tracers.expected_weight)
        if massive.velocity is not None:
            mass, *momenta = sums_by_void(massive, massive.weight, *(massive.weight * massive.velocity))
            columns |= {f"velocity_{axis}": momentum / mass for axis, momentum in zip("xyz", momenta, strict=True)}
    columns["enclosed_3r"] = np.empty(0)
    if len(voids):
        spheres = Spheres(centres, _ENCLOSED_AT * voids["radius"], np.zeros_like(centres))
        columns["enclosed_3r"] = PairSums.count(tracers, randoms, spheres, grid, 1, 0).profiles()["enclosed"][:, 0]
    if is_on_sky:
        columns["edge_distance"] = run.selection.distance_from_edge(centres)
    return columns
