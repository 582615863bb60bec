"""One snapshot's output files, from this program or from avism.x."""

from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ..config import read_config
from ..formats.files import StrPath
from ..formats.mask import read_mask
from ..model.catalogue import Map
from ..model.errors import AvismError, reading
from ..model.grid import Array
from ..survey.origin import Origin, read_origin
from ..survey.reconstruction import DISPLACEMENT_PATH
from .listings import read_cube_levels, read_levels
from .maps import read_maps
from .noise import read_noise, write_noise
from .provenance import read_record
from .results import Results
from .staging import file_name


class Output(Results):
    """`path` is a run folder, an output folder or a `voidsNNNNN` file. `snapshot` is needed if it holds several.

    Where a method takes a `level`, that is the level's number, and the default is the first.
    """

    def __init__(self, path: StrPath = ".", snapshot: int | None = None) -> None:
        self.folder, self.snapshot = _locate(Path(path), snapshot)
        self.name = str(self._file("voids"))
        self.levels = read_levels(self._file("voids"))
        self._record = read_record(self.folder, self.snapshot)

    @property
    def run_folder(self) -> Path:
        return (self.folder.resolve() / str(self._record.get("run_folder", ".."))).resolve()

    @cached_property
    def origin(self) -> Origin | None:
        return super().origin if "origin" in self._record else read_origin(self.run_folder)

    @cached_property
    def shifts(self) -> Array | None:
        if self.origin is None or self.origin.sight is None:
            return None
        path = self._file("displacement") if "origin" in self._record else self.run_folder / DISPLACEMENT_PATH
        with reading(path):
            try:
                return np.load(path)
            except (ValueError, EOFError):
                raise AvismError("the file is damaged; convert the catalogue again") from None

    def keep_noise(self, levels: dict[str, Any]) -> None:
        write_noise(self.folder, self.snapshot, levels)
        self._stored_noise = levels

    def _noise(self) -> dict[str, Any] | None:
        return self._stored_noise

    @cached_property
    def _stored_noise(self) -> dict[str, Any] | None:
        return read_noise(self.folder, self.snapshot) or self._record.get("noise")

    @property
    def inputs(self) -> dict[str, Any] | None:
        """The size and time of each input file when it was read, if that is known."""
        return self._record.get("inputs")

    @cached_property
    def _mask(self) -> Array | None:
        if not self.settings.get("survey"):
            return None
        saved = self._file("mask").name in self._record.get("outputs", ())
        return read_mask(self._file("mask") if saved else self.run_folder / "input_data/mask.dat", self.levels[0].cells)

    @cached_property
    def settings(self) -> dict[str, Any]:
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
        if not self._file("cubes").exists():
            raise AvismError(f"{self._file('cubes')}: no such file; run the snapshot with --set write_cubes=yes")
        return [level.cubes for level in read_cube_levels(self._file("cubes"))]

    def _file(self, kind: str) -> Path:
        return self.folder / file_name(kind, self.snapshot)


def output_folder(path: Path) -> Path:
    return path / "output_files" if (path / "output_files").is_dir() else path


def snapshots_in(folder: Path) -> list[int]:
    numbers = sorted(int(file.name[5:]) for file in folder.glob("voids" + "[0-9]" * 5))
    if not numbers:
        raise AvismError(f"{folder}: there is no voidsNNNNN file; name a folder that `avism run` has written to")
    return numbers


def _locate(path: Path, snapshot: int | None) -> tuple[Path, int]:
    if not path.is_dir() and path.name[-5:].isdecimal():
        return path.parent, int(path.name[-5:]) if snapshot is None else snapshot
    folder = output_folder(path)
    if snapshot is not None:
        return folder, snapshot
    numbers = snapshots_in(folder)
    if len(numbers) > 1:
        raise AvismError(
            f"{folder}: holds {len(numbers)} snapshots, {numbers[0]} to {numbers[-1]}; pick one with --snapshot"
        )
    return folder, numbers[0]
