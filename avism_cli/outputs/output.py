"""One snapshot's output files, from this program or from avism.x."""

from contextlib import suppress
from functools import cached_property
from pathlib import Path

import numpy as np

from ..config import read_config
from ..formats.files import StrPath
from ..formats.mask import read_mask
from ..model.catalogue import Level, Map
from ..model.errors import AvismError
from ..model.grid import Array, refine
from .listings import read_cube_levels, read_levels
from .maps import read_maps
from .provenance import read_record
from .regions import Box, Sphere, cells_around, ids_within
from .staging import file_name


class Output:
    """`path` is a run folder, an output folder or a `voidsNNNNN` file. `snapshot` is needed if it holds several.

    Where a method takes a `level`, that is the level's number, and the default is the first.
    """

    def __init__(self, path: StrPath = ".", snapshot: int | None = None) -> None:
        self.folder, self.snapshot = _locate(Path(path), snapshot)
        self.levels: list[Level] = read_levels(self._file("voids"))
        self._record = read_record(self.folder, self.snapshot)

    def level(self, level: int | None = None) -> Level:
        return self.levels[self._index(level)]

    def voids(self, level: int | None = None, region: Box | Sphere | None = None) -> Array:
        """The catalogue as a structured array; with a region, the voids that have a cell centre in it."""
        voids = self.level(level).voids
        return voids if region is None else voids[np.isin(voids["id"], self._ids(level, region))]

    def cubes(self, level: int | None = None, region: Box | Sphere | None = None) -> Array:
        """The cubes as a structured array; with a region, those of the voids in it."""
        cubes = self._cubes[self._index(level)]
        if region is None:
            return cubes
        return cubes[np.isin(np.where(cubes["void"] < 0, cubes["id"], cubes["void"]), self._ids(level, region))]

    def map(self, level: int | None = None, region: Box | Sphere | None = None) -> Map:
        """The memory-mapped fields; with a region, the smallest block of cells around it."""
        whole = self._maps[self._index(level)]
        if region is None:
            return whole
        block = cells_around(region, self.level(level))
        return Map(whole.labels[block], whole.delta[block], whole.divergence[block])

    def mask(self, level: int | None = None) -> Array | None:
        """For a survey, which cells [x, y, z] are inside it."""
        if not self._settings.get("survey"):
            return None
        mask = read_mask(self.run_folder / "input_data" / "mask.dat", self.levels[0].cells)
        return refine(mask, 2 ** self._index(level)).T

    @cached_property
    def periodic(self) -> bool:
        """Where no record or config says, from the map: avism.x leaves the faces of an open box free of voids."""
        if "periodic" in self._settings:
            return bool(self._settings["periodic"])
        return any(np.moveaxis(self.map().labels, axis, 0)[face].any() for axis in range(3) for face in (0, -1))

    @cached_property
    def has_velocities(self) -> bool:
        """False if the divergence comes from linear theory, and so is a multiple of delta in a unit of its own."""
        fields = self.map()
        return not np.allclose(
            fields.divergence * fields.delta.min(), fields.delta * fields.divergence.max(), 1e-3, 1e-8
        )

    @property
    def run_folder(self) -> Path:
        return (self.folder.resolve() / str(self._record.get("run_folder", ".."))).resolve()

    @cached_property
    def _settings(self) -> dict[str, object]:
        if self._record:
            return self._record["settings"]
        with suppress(AvismError):  # avism.x leaves no record, but its config may still be in place
            config = read_config(self.run_folder / "config" / "voids.dat")
            if config.grids[0].cells == self.levels[0].cells and np.isclose(config.box, self.levels[0].box):
                return vars(config)
        return {}

    @cached_property
    def _maps(self) -> list[Map]:
        return read_maps(self._file("map"), self.levels)

    @cached_property
    def _cubes(self) -> list[Array]:
        return [level.cubes for level in read_cube_levels(self._file("cubes"))]

    def _ids(self, level: int | None, region: Box | Sphere) -> Array:
        return ids_within(region, self.level(level), self.map(level).labels)

    def _file(self, kind: str) -> Path:
        return self.folder / file_name(kind, self.snapshot)

    def _index(self, level: int | None) -> int:
        numbers = [known.number for known in self.levels]
        if level is not None and level not in numbers:
            raise AvismError(f"{self._file('voids')}: there is no level {level}; choose from {numbers}")
        return 0 if level is None else numbers.index(level)


def _locate(path: Path, snapshot: int | None) -> tuple[Path, int]:
    if not path.is_dir() and path.name[-5:].isdecimal():
        return path.parent, int(path.name[-5:]) if snapshot is None else snapshot
    folder = path / "output_files" if (path / "output_files").is_dir() else path
    if snapshot is not None:
        return folder, snapshot
    numbers = sorted(int(file.name[5:]) for file in folder.glob("voids" + "[0-9]" * 5))
    if not numbers:
        raise AvismError(f"{folder}: there is no voidsNNNNN file; name a folder that `avism run` has written to")
    if len(numbers) > 1:
        raise AvismError(
            f"{folder}: holds {len(numbers)} snapshots, {numbers[0]} to {numbers[-1]}; pick one with --snapshot"
        )
    return folder, numbers[0]
