"""The rules that exist only for the files of avism.x or of an earlier release of avism.

avism.x leaves no record of a run. The records of the first release have no digests.
Nothing here applies to a folder that this version has converted and run.
"""

import logging
import math
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ..folder import layout
from ..folder.record import read_record
from ..model.catalogue import Level
from ..model.errors import AvismError
from ..model.grid import Array
from ..outputs.listings import is_from_fortran
from ..readers import open_snapshot
from ..survey.origin import Origin
from .inputs import InputFiles

log = logging.getLogger("avism")


def record_of(folder: Path, number: int) -> dict[str, Any]:
    """Read a snapshot's record, unless avism.x has written over that run's files."""
    record = read_record(folder, number)
    if record and is_from_fortran(folder / layout.output_name("voids", number)):
        path = folder / layout.output_name("record", number)
        log.warning("%s is not used, because avism.x has replaced that run's files", path)
        return {}
    return record


def settings_without_record(folder: Path, number: int, inputs: InputFiles, first: Level) -> dict[str, Any]:
    """Take the settings from the config beside the outputs, if that config fits the first level."""
    inputs.require_current()
    config = inputs.config
    if config is None or config.grids[0].cells != first.cells or not np.isclose(config.box, first.box):
        return {}
    if is_from_fortran(folder / layout.output_name("voids", number)):
        return {**vars(config), "method": "fortran"}
    path = folder / layout.output_name("record", number)
    log.warning("%s is missing, so the config's settings are taken for the run's", path)
    return vars(config)


def looks_periodic(labels: Array) -> bool:
    """Judge a run whose settings are not known. avism.x keeps its voids away from the faces of an open box."""
    return any(np.moveaxis(labels, axis, 0)[face].any() for axis in range(3) for face in (0, -1))


def redshift_of_input(inputs: InputFiles, number: int) -> float | None:
    """Read the redshift from the input.

    The output of avism.x does not state its redshift, but its input may still be in place.
    """
    with suppress(AvismError):
        if inputs.config:
            return open_snapshot(inputs.config, inputs.folder, number).redshift
    return None


class InputsWithoutDigests(InputFiles):
    """Only sizes and times are recorded, or nothing at all. So the config's box and the map are consulted too."""

    def __init__(self, outputs: Path, number: int, record: dict[str, Any], box: float) -> None:
        super().__init__(outputs, number, record)
        self._box, self._has_warned = box, False

    def require_mask_of_map(self, mask: Array, path: Path, delta: Callable[[], Array]) -> None:
        """Refuse a mask that the run did not have.

        With randoms, the density is zero outside the mask and nowhere else. So the map shows which mask it had.
        """
        if self._has_other_times and self.has(layout.RANDOMS) and (mask != (delta().T > -1)).any():
            raise self.changed(path)

    @cached_property
    def _has_other_times(self) -> bool:
        """Whether the inputs' times differ from the record, as they do in a copy of the folder."""
        return bool(self._differing("modified_ns"))

    def _require_same_file(self, name: str) -> None:
        self._require_same_conversion()

    def _require_same_conversion(self) -> None:
        super()._require_same_conversion()
        is_converted = (self.folder / layout.ORIGIN).exists()
        has_other_box = self.config and not math.isclose(self.config.box, self._box, rel_tol=1e-5)
        if is_converted and has_other_box and (self._has_other_times or not self._record):
            raise self.changed(self.folder / layout.CONFIG)
        if self._has_other_times and not self._has_warned:
            self._has_warned = True
            log.warning(
                "%s: the inputs have the sizes that the run recorded, but other times. They are taken for a copy; "
                "if the folder was converted again, repeat `avism run`",
                self.folder,
            )


def scale_of_first_release(origin: Origin | None) -> float | None:
    """Give the Mpc per unit of a folder of the first release, whose converter did not read a table's own units."""
    is_of_first_release = origin is not None and not origin.is_on_sky and origin.redshift is None
    return origin.to_mpc if origin and is_of_first_release else None


def may_be_smoothed_for_positions(origin: Origin) -> bool:
    """Say whether a reconstruction can have flattened the voids.

    A folder that does not record its reconstruction's smoothing is from a release with only that default.
    """
    return origin.reconstruction is None or origin.reconstruction.aim == "positions"
