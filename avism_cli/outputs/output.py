"""One snapshot's output files, from this program or from avism.x."""

import logging
from collections.abc import Hashable
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ..folder import layout
from ..folder.belonging import RunInputs
from ..folder.record import displacement_name, read_record
from ..formats.arguments import public
from ..formats.files import StrPath
from ..formats.mask import read_mask
from ..model.catalogue import Map
from ..model.errors import AvismError, Option, reading
from ..model.grid import Array
from ..survey.origin import Origin
from .listings import is_from_fortran, read_cube_levels, read_levels
from .maps import read_maps
from .noise_file import read_noise, write_noise
from .results import FinishedRun, uncut
from .shapes_file import PackedLabels, read_shapes

log = logging.getLogger("avism")


class Output(FinishedRun):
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
        self.folder, self.snapshot = layout.locate(Path(path), snapshot)
        self.name = str(self._file("voids"))
        self.levels = read_levels(self._file("voids"))
        self._record, self._from_fortran = read_record(self.folder, self.snapshot), is_from_fortran(self._file("voids"))
        if self._record and self._from_fortran:
            log.warning("%s is not used, because avism.x has replaced that run's files", self._file("record"))
            self._record = {}
        self._made_from = RunInputs(self.folder, self.snapshot, self._record, self.levels[0].box)
        if self._made_from.outdated:
            log.warning("%s is from before the folder was converted again; `avism run` replaces it", self.name)

    @property
    def run_folder(self) -> Path:
        """The folder that holds the config and the inputs."""
        return self._made_from.folder

    @cached_property
    def origin(self) -> Origin | None:
        """How a converter placed the catalogue in the box, or None."""
        return self._made_from.origin()

    @cached_property
    def shifts(self) -> Array | None:
        """The displacement [x, y, z] in Mpc by which a reconstruction moved the tracers, or None."""
        if self.origin is None or self.origin.sight is None:
            return None
        path = self._made_from.path(displacement_name(self.origin, self.snapshot), "displacement")
        with reading(path):
            try:
                return np.load(path)
            except (ValueError, EOFError):
                raise AvismError("the file is damaged; convert the catalogue again") from None

    def keep_noise(self, levels: dict[str, Any]) -> None:
        """:meta private:"""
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
        path = self._made_from.path(layout.MASK, "mask")
        mask = read_mask(path, self.levels[0].cells)
        # With randoms, the density is zero outside the mask and nowhere else, so the map shows which mask it had.
        if (
            self._made_from.in_doubt
            and layout.RANDOMS in (self.inputs or ())
            and (mask != (self.map().delta.T > -1)).any()
        ):
            raise self._made_from.changed(path)
        return mask

    @cached_property
    def settings(self) -> dict[str, Any]:
        """The settings that decided the result, by name. They are empty if they are not known."""
        if self._record:
            return self._record["settings"]
        self._made_from.require_current()
        config, first = self._made_from.config, self.levels[0]  # avism.x leaves no record, but its config may be there
        if config is None or config.grids[0].cells != first.cells or not np.isclose(config.box, first.box):
            return {}
        if self._from_fortran:
            return {**vars(config), "method": "avism"}
        log.warning("%s is missing, so the config's settings are taken for the run's", self._file("record"))
        return vars(config)

    @cached_property
    def _shapes(self) -> tuple[dict[int, PackedLabels], dict[Hashable, Any]]:
        if not self._record or not self.settings.get("no_map"):
            return {}, {}
        return read_shapes(self._file("shapes"), {level.number: level.cells for level in self.levels})

    @cached_property
    def _maps(self) -> list[Map]:
        if self._shapes[0]:
            raise AvismError(f"{self.name}: this needs the map; run the snapshot again without {Option('no-map')}")
        return read_maps(self._file("map"), self.levels)

    @cached_property
    def _cubes(self) -> list[Array]:
        if not self._file("cubes").exists():
            raise AvismError(
                f"{self._file('cubes')}: no such file; repeat the run as `avism run --set write_cubes=yes`"
            )
        return [level.cubes for level in read_cube_levels(self._file("cubes"))]

    def _file(self, kind: str) -> Path:
        return self.folder / layout.output_name(kind, self.snapshot)


def inputs_of(results: FinishedRun) -> RunInputs | None:
    """The input files of a run, or None for results in memory."""
    whole = uncut(results)
    return whole._made_from if isinstance(whole, Output) else None
