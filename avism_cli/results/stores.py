"""Where a finished run's results are: in a folder, with or without a map, or in memory.

Both stores have the same attributes. The `record` is that of runNNNNN.json, and is empty for the output of avism.x.
The `mask` is indexed [z, y, x], and its grid is no finer than the first level. The `shapes` are what a run without a
map has kept in its place, and the `measurements` are those of `Run.remembered`.
"""

import logging
from collections.abc import Hashable, Sequence
from functools import cached_property
from itertools import pairwise
from pathlib import Path
from typing import Any, cast

import numpy as np

from ..model.catalogue import CUBE, Found, Map, Provenance
from ..model.errors import AvismError, Option, reading
from ..model.grid import Array
from ..model.inputs import Particles
from ..runfolder import layout
from ..runfolder.binary import read_mask, read_randoms
from ..runfolder.config import Config
from ..runfolder.inputs import InputFiles
from ..runfolder.listings import as_stored, is_from_fortran, read_cube_levels, read_levels
from ..runfolder.maps import Shapes, read_maps, read_shapes
from ..runfolder.noise import read_noise, write_noise
from ..runfolder.origin import Origin
from ..runfolder.record import displacement_name, read_record

log = logging.getLogger("avism")


class FolderStore:
    """One snapshot's output files, from avism or from avism.x. Nothing is read before it is needed."""

    def __init__(self, path: Path, snapshot: int | None) -> None:
        self.folder, self.snapshot = layout.locate(path, snapshot)
        self.name, self.levels = str(self.file("voids")), read_levels(self.file("voids"))
        self.record = read_record(self.folder, self.snapshot)
        if self.record and is_from_fortran(self.file("voids")):
            log.warning("%s is not used, because avism.x has replaced that run's files", self.file("record"))
            self.record = {}
        self.inputs = InputFiles(self.folder, self.snapshot, self.record, self.levels[0].box)
        if self.inputs.outdated:
            log.warning("%s is from before the folder was converted again; `avism run` replaces it", self.name)
        place = self.folder.resolve()
        self.title = f"{(place.parent if place.name == layout.OUTPUTS else place).name}, snapshot {self.snapshot}"
        self._noise: dict[str, Any] | None = None

    def file(self, kind: str) -> Path:
        return self.folder / layout.output_name(kind, self.snapshot)

    @cached_property
    def settings(self) -> dict[str, Any]:
        """Those of the record. avism.x leaves none, so the config beside its outputs counts, if it fits them."""
        if self.record:
            return self.record["settings"]
        self.inputs.require_current()
        config, first = self.inputs.config, self.levels[0]
        if config is None or config.grids[0].cells != first.cells or not np.isclose(config.box, first.box):
            return {}
        if is_from_fortran(self.file("voids")):
            return {**vars(config), "method": "fortran"}
        log.warning("%s is missing, so the config's settings are taken for the run's", self.file("record"))
        return vars(config)

    @cached_property
    def shapes(self) -> Shapes | None:
        if not (self.record and self.settings.get("no_map")):
            return None
        return read_shapes(self.file("shapes"), self.levels)

    @cached_property
    def measurements(self) -> dict[Hashable, Any]:
        return dict[Hashable, Any](self.shapes.measurements.items() if self.shapes else ())

    @cached_property
    def maps(self) -> list[Map]:
        if self.shapes:
            raise AvismError(f"{self.name}: this needs the map; run the snapshot again without {Option('no-map')}")
        return read_maps(self.file("map"), self.levels)

    @cached_property
    def cubes(self) -> list[Array]:
        path = self.file("cubes")
        if not path.exists():
            raise AvismError(f"{path}: no such file; repeat the run as `avism run --set write_cubes=yes`")
        return read_cube_levels(path)

    @cached_property
    def mask(self) -> Array | None:
        if not self.settings.get("survey"):
            return None
        path = self.inputs.path(layout.MASK, "mask")
        mask = read_mask(path, self.levels[0].cells)
        self.inputs.require_mask_of_map(mask, path, lambda: self.maps[0].delta)
        return mask

    @cached_property
    def origin(self) -> Origin | None:
        return self.inputs.origin()

    @cached_property
    def shifts(self) -> Array | None:
        if self.origin is None or self.origin.sight is None:
            return None
        path = self.inputs.path(displacement_name(self.origin, self.snapshot), "displacement")
        return _read_array(path, "convert the catalogue again")

    def read_noise(self) -> dict[str, Any]:
        """Give the stored noise by the level's number, as text."""
        if self._noise is None:
            self._noise = read_noise(self.folder, self.snapshot) or self.record.get("noise", {})
        return self._noise

    def keep_noise(self, levels: dict[str, Any]) -> None:
        write_noise(self.folder, self.snapshot, levels)
        self._noise = levels

    def read_tracers(self) -> Particles | None:
        """Give the tracers that `save` has kept of a run in memory."""
        path = self.inputs.saved("tracers")
        return None if path is None else _read_saved_particles(path)

    def read_randoms(self, config: Config) -> Particles:
        own = layout.own_randoms(self.snapshot)
        path = self.inputs.path(own if self.inputs.has(own) else layout.RANDOMS, "randoms")
        return _read_saved_particles(path) if self.inputs.saved_from_memory else read_randoms(path, config)


def _read_array(path: Path, remedy: str) -> Array:
    with reading(path):
        try:
            return np.load(path)
        except (ValueError, EOFError):
            raise AvismError(f"the file is damaged; {remedy}") from None


def _read_saved_particles(path: Path) -> Particles:
    columns = _read_array(path, "copy it again")
    return Particles(columns[:3], columns[3:6] if len(columns) == 7 else None, columns[-1])


class MemoryStore:
    """What a `find_voids` function returns.

    The catalogue is rounded as its file would be, so that every table is the same from memory and from files.
    """

    name, title, snapshot, shapes = "a run in memory", "Results in memory", 1, None

    def __init__(self, given: Found | Sequence[Found]) -> None:
        self.found = _as_levels(given)
        self.provenance = self.found[0].context or Provenance({}, None)
        self.levels = [as_stored(found.level) for found in self.found]
        self.record = self.provenance.record
        self.settings = self.record.get("settings", {})
        self.measurements = dict[Hashable, Any]()
        self.maps = [found.map for found in self.found]
        self.cubes = [np.empty(0, CUBE) if found.cubes is None else found.cubes for found in self.found]
        self.mask, self.shifts = self.provenance.mask, self.provenance.shifts
        self.origin = Origin.of(self.record["origin"]) if self.record.get("origin") else None

    def read_noise(self) -> dict[str, Any]:
        return self.record.get("noise", {})

    def keep_noise(self, levels: dict[str, Any]) -> None:
        self.record["noise"] = {**self.read_noise(), **levels}

    def read_tracers(self) -> Particles | None:
        return self.provenance.tracers.particles() if self.provenance.tracers else None

    def read_randoms(self, config: Config) -> Particles | None:
        return self.provenance.randoms.particles() if self.provenance.randoms else None


Store = FolderStore | MemoryStore


def _as_levels(given: Found | Sequence[Found]) -> list[Found]:
    found = list(given) if isinstance(given, list | tuple) else [cast(Found, given)]
    if not found or not all(isinstance(each, Found) for each in found):
        raise AvismError(
            f"expected a run's folder, an Output, or what a find_voids function returns, not {type(given).__name__}"
        )
    for coarse, fine in pairwise(each.level for each in found):
        if (fine.number, fine.cells, fine.box) != (coarse.number + 1, 2 * coarse.cells, coarse.box):
            raise AvismError(f"{fine!r} is not the level after {coarse!r}; pass one run's levels in their order")
    return found
