"""The columns of the exported catalogue. Each is measured only when it is asked for."""

from collections.abc import Callable
from functools import partial

import numpy as np

from ...formats.listinput import quote
from ...model.catalogue import VOID, geometric_centres
from ...model.errors import AvismError, Option
from ...model.grid import Array
from ...outputs.results import FinishedRun
from ...outputs.subset import kept_rows
from ..frames import Frame
from ..scale import Scale
from ..sources_of_run import sky_origin
from ..spheres.finding import require_threshold
from .cores import cores_of
from .geometry import geometry_of
from .thresholds import threshold_spheres
from .tracer_columns import CONTENTS, contents_of

POSITIONS = tuple(prefix + axis for prefix in ("", "geometric_", "minimum_", "core_") for axis in "xyz")
SKY, MORE_SKY = (
    tuple(prefix + name for prefix in prefixes for name in ("ra", "dec", "redshift"))
    for prefixes in (("", "geometric_"), ("minimum_", "core_"))
)
NOISE = ("significance", "false_rate")
THRESHOLD = ("threshold_radius", "threshold_overlaps")

_UNITS = {
    **dict.fromkeys((*POSITIONS, "radius", "parent_radius", "a", "b", "c", "threshold_radius"), "Mpc"),
    **{name: "deg" for name in (*SKY, *MORE_SKY, "angular_radius") if not name.endswith("redshift")},
    **{f"velocity_{axis}": "km/s" for axis in "xyz"},
    "edge_distance": "Mpc",
    "tracer_mass": "solMass",
    "volume": "Mpc3",
    "mass": "solMass",
}


class Catalogue:
    """The voids of one level. `names` are in the order of the exported table."""

    def __init__(
        self,
        results: FinishedRun,
        level: int,
        scale: Scale,
        coordinates: str = "box",
        threshold: float | None = None,
        with_tracers: bool = False,
    ) -> None:
        self._results, self._level, self._scale = results, level, scale
        self._frame = Frame.of(results, scale, coordinates)
        self._voids = results.voids(level)
        self._columns: dict[str, Callable[[], Array]] = {
            "level": lambda: np.full(len(self._voids), level),
            **{name: partial(self._voids.__getitem__, name) for name in VOID.names or ()},
            **{name: partial(self._shape, name) for name in ("ellipticity", "inverse_porosity", "touches_mask")},
            "touches_face": partial(self._shape, "touches_face"),
            **{name: partial(self._on_sky, name) for name in SKY},
            "mask_share": partial(self._shape, "mask_share"),
            **{axis: partial(self._shape, "semi_axes", i) for i, axis in enumerate("abc")},
            **{
                f"{axis}_{part}": partial(self._shape, "directions", i, j)
                for i, axis in enumerate("abc")
                for j, part in enumerate("xyz")
            },
            "min_density": partial(self._shape, "min_density"),
            **{name: partial(self._noise, name) for name in NOISE},
            **{f"minimum_{axis}": partial(self._shape, "minimum", i) for i, axis in enumerate("xyz")},
            **{name: partial(self._sphere, threshold, i) for i, name in enumerate(THRESHOLD)},
            **{f"core_{axis}": partial(self._core, i) for i, axis in enumerate("xyz")},
            **{name: partial(self._on_sky, name) for name in (*MORE_SKY, "angular_radius")},
            **{name: partial(self._of_tracers, name) for name in CONTENTS},
        }
        self._threshold, self._with_tracers = threshold, with_tracers
        if threshold is not None:
            require_threshold(threshold)

    @property
    def names(self) -> list[str]:
        """The columns that this run has."""
        results = self._results
        absent = {
            *((*SKY, *MORE_SKY, "angular_radius") if sky_origin(results) is None else ()),
            *(set(CONTENTS) - set(contents_of(results, self._level) if self._with_tracers else ())),
            *(NOISE if any(results.noise(level.number) is None for level in results.levels) else ()),
            *(("minimum_x", "minimum_y", "minimum_z", *THRESHOLD) if self._threshold is None else ()),
        }
        return [name for name in self._columns if name not in absent]

    @property
    def units(self) -> dict[str, str]:
        return self._scale.names(_UNITS) | dict.fromkeys(POSITIONS, self._frame.unit)

    def column(self, name: str) -> Array:
        if name not in self._columns:
            raise AvismError(f"the catalogue has no column {quote(name)}; choose from {', '.join(self.names)}")
        values = self._columns[name]()
        if name in POSITIONS:
            return self._frame.from_box(values, "xyz".index(name[-1]))
        return self._scale.converted(values, _UNITS.get(name))

    def _shape(self, name: str, *index: int) -> Array:
        return getattr(geometry_of(self._results, self._level), name)[(slice(None), *index)]

    def _core(self, axis: int) -> Array:
        return cores_of(self._results, self._level)[:, axis]

    def _on_sky(self, name: str) -> Array:
        if (origin := sky_origin(self._results)) is None:
            raise AvismError(f"{self._results.name}: only a run from `avism convert survey` has the column {name}")
        if name == "angular_radius":
            distance = np.linalg.norm(geometric_centres(self._voids) - origin.offset, axis=1)
            return np.degrees(np.arcsin((self._voids["radius"] / distance).clip(max=1)))
        centre, joint, coordinate = name.rpartition("_")
        position = np.array([self._columns[centre + joint + axis]() for axis in "xyz"])
        return origin.to_sky(position)[SKY.index(coordinate)]

    def _of_tracers(self, name: str) -> Array:
        if name not in (columns := contents_of(self._results, self._level)):
            raise AvismError(f"{self._results.name}: its tracers give only the columns {', '.join(columns)}")
        return columns[name]

    def _noise(self, name: str) -> Array:
        if (noise := self._results.noise(self._level)) is None:
            raise AvismError(f"{self._results.name}: a cut on {name} needs this run's noise; run `avism noise` first")
        return getattr(noise, name)

    def _sphere(self, threshold: float | None, index: int) -> Array:
        if threshold is None:
            raise AvismError(
                f"the column {THRESHOLD[index]} needs a density contrast; give {Option('threshold')}, such as -0.7"
            )
        return threshold_spheres(self._results, self._level, threshold)[index][kept_rows(self._results, self._level)]
