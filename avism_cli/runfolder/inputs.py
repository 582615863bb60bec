"""The input files of a run folder: opening them, and whether they are still those that a finished run was made from."""

import logging
import math
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ..model.catalogue import Ellipsoid
from ..model.errors import AvismError
from ..model.grid import Array
from ..model.inputs import Source
from ..sources.files import stored_json
from . import layout
from .binary import add_survey, open_grid, open_particles
from .config import Config
from .config_text import read_config
from .masclet import open_masclet
from .origin import Origin
from .record import Change, Conversion, fingerprints, folder_origin, read_conversion, run_digest

log = logging.getLogger("avism")


def open_snapshot(config: Config, folder: Path, number: int) -> Source:
    """Check the sizes and the headers of the input that a config names. Its arrays are read later."""
    if config.kind == "hdf5":
        from .linked import open_linked  # which would slow the start of every other run

        source = open_linked(config, folder, number)
    else:
        opener = {"particles": open_particles, "grid": open_grid, "masclet": open_masclet}[config.kind]
        source = opener(config, folder, number)
    if config.schemes.uses_sph and source.particles < config.neighbours:
        raise AvismError(
            f"{source.files[0]}: {source.particles} particles are fewer than the {config.neighbours} neighbours; "
            "lower the neighbour count or use TSC"
        )
    return add_survey(source, config, folder, number) if config.survey else source


class InputFiles:
    """The inputs of one snapshot's finished run. Each is handed out as the run had it, or is refused.

    The record's fingerprints show whether a file has changed. avism.x leaves no record, and some stored fingerprints
    have only a size and a time. Then the `box` of the outputs and their map are consulted too.
    """

    def __init__(self, outputs: Path, number: int, record: dict[str, Any], box: float) -> None:
        self._outputs = outputs
        self._number = number
        self._record = record
        self._box = box
        self.folder = (layout.written_in(outputs.resolve()) / str(record.get("run_folder", ".."))).resolve()
        self.fingerprints = fingerprints(record)
        self._has_warned = False

    @cached_property
    def config(self) -> Config | None:
        """The config that lies in the folder now."""
        with suppress(AvismError):
            return read_config(self.folder / layout.CONFIG)
        return None

    @cached_property
    def outdated(self) -> bool:
        """Whether a converter has replaced the inputs since the run."""
        listed = self._conversion.outdated_runs
        if not listed or run_digest(self._outputs, self._number) not in listed:
            return False
        # A later conversion can have brought the same inputs back.
        return not self._record or list(self._changes.values()) != [Change.NONE] * len(self.fingerprints)

    @property
    def saved_from_memory(self) -> bool:
        return self._record.get("inputs") == {}

    def protected(self, target: Path) -> list[Path]:
        """List the user's data that the run depends on. The `target` is among them if it is a converted table."""
        snapshots = (path for name in layout.SIMULATIONS.values() for path in (self.folder / name).rglob("*"))
        sources = [self.folder / name for name in self._conversion.sources]
        return [
            *(self.folder / name for name in self.fingerprints),
            *snapshots,
            *sources,
            *([target] if self._conversion.has_read(target) else []),
        ]

    def origin(self) -> Origin | None:
        if "origin" in self._record:
            return Origin.of(self._record["origin"]) if self._record["origin"] else None
        settings = self._record["settings"] if self._record else vars(self.config) if self.config else {}
        kind = settings.get("kind")
        if kind in ("particles", None) and (self.outdated or (self.folder / layout.ORIGIN).exists()):
            self._require_same_conversion()
        return folder_origin(self.folder, kind, self._number, ())

    def has(self, name: str) -> bool:
        """Say whether the run has read this file."""
        return name in self.fingerprints

    def saved(self, kind: str) -> Path | None:
        """Give the input of this kind that `save` has put among the outputs, if there is one."""
        name = layout.output_name(kind, self._number)
        return self._outputs / name if name in self._record.get("outputs", ()) else None

    def path(self, name: str, kind: str) -> Path:
        """Give the path of the mask, the randoms or the displacement. `save` keeps them as outputs of this `kind`."""
        if saved := self.saved(kind):
            return saved
        self._require_same_file(name)
        return self.folder / name

    def require_unchanged(self) -> None:
        """Refuse to go on if any input has changed. Work that reads the whole input again needs this."""
        self.require_current()
        for path, change in self._changes.items():
            if change is Change.TOUCHED:
                log.warning(
                    "%s: has another time than the run recorded, but the same size and samples, so it is taken for a "
                    "copy; if it was edited, repeat `avism run`",
                    path,
                )
            elif change is not Change.NONE:
                raise self.changed(path)

    def require_current(self) -> None:
        if self.outdated:
            raise AvismError(
                f"{self.folder}: the inputs have changed since the run of snapshot {self._number}, because the folder "
                "was converted again; repeat `avism run`"
            )

    def changed(self, path: Path) -> AvismError:
        self.require_current()
        return AvismError(f"{path}: has changed since the run; run the snapshot again")

    def require_mask_of_map(self, mask: Array, path: Path, delta: Callable[[], Array]) -> None:
        """Refuse a mask that the run did not have, where its fingerprint cannot tell.

        With randoms, the density is zero outside the mask and nowhere else. So the map shows which mask it had.
        """
        fingerprint = self.fingerprints.get(layout.MASK)
        is_unknown = (
            fingerprint is not None and self.has(layout.RANDOMS) and fingerprint.change_of(path) is Change.UNKNOWN
        )
        if is_unknown and (mask != (delta().T > -1)).any():
            raise self.changed(path)

    def _require_same_file(self, name: str) -> None:
        path, fingerprint = self.folder / name, self.fingerprints.get(name)
        if not path.exists():
            self.require_current()
            raise AvismError(f"{path}: no such file, and the run needs it; copy it here, or convert and run again")
        if fingerprint is None or fingerprint.digest is None:
            self._require_same_conversion()
        elif fingerprint.change_of(path) is not Change.NONE:
            raise self.changed(path)

    def _require_same_conversion(self) -> None:
        self.require_current()
        changes = self._changes
        for path in (path for path, change in changes.items() if change is Change.CHANGED):
            raise self.changed(path)
        is_unknown = Change.UNKNOWN in changes.values()
        has_other_box = self.config and not math.isclose(self.config.box, self._box, rel_tol=1e-5)
        if has_other_box and (self.folder / layout.ORIGIN).exists() and (is_unknown or not self._record):
            raise self.changed(self.folder / layout.CONFIG)
        if is_unknown and not self._has_warned:
            self._has_warned = True
            log.warning(
                "%s: the inputs have the sizes that the run recorded, but other times. They are taken for a copy; "
                "if the folder was converted again, repeat `avism run`",
                self.folder,
            )

    @cached_property
    def _conversion(self) -> Conversion:
        return read_conversion(self.folder) or Conversion()

    @property
    def _changes(self) -> dict[Path, Change]:
        """What has happened to each input that is still there."""
        paths = {self.folder / name: each for name, each in self.fingerprints.items()}
        return {path: each.change_of(path) for path, each in paths.items() if path.exists()}


def read_mock_truth(folder: Path) -> list[Ellipsoid]:
    """Read the voids that `make_mock` has put into this run folder."""
    path = folder / layout.MOCK_TRUTH
    with stored_json(path, 1, "the file is damaged; make the mock again") as stored:
        return [Ellipsoid(**{name: np.array(value, float) for name, value in void.items()}) for void in stored["voids"]]
