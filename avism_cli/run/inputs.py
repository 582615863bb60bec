"""The input files of a finished run, and whether they are still those that the run was made from."""

import logging
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ..config.lines import read_config
from ..config.settings import Config
from ..folder import layout
from ..folder.record import Change, Conversion, change_of, input_digest, read_conversion, run_digest, size_and_time
from ..formats.files import stored_json
from ..model.catalogue import Ellipsoid
from ..model.errors import AvismError
from ..survey.origin import Origin, read_origin

log = logging.getLogger("avism")


class InputFiles:
    """The inputs of one snapshot's finished run. Each is handed out as the run had it, or is refused.

    The digests in the run's record show whether a file has changed. `compat.py` deals with runs without digests.
    """

    def __init__(self, outputs: Path, number: int, record: dict[str, Any]) -> None:
        self._outputs, self._number, self._record = outputs, number, record
        self.folder = (layout.written_in(outputs.resolve()) / str(record.get("run_folder", ".."))).resolve()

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
        if "contents" in self._record:
            are_same = all(change is Change.NONE for change in self._changes.values())
        else:
            are_same = not self._differing("modified_ns")
        return not (self._record and are_same and all(map(Path.exists, self._files)))

    @property
    def saved_from_memory(self) -> bool:
        return self._record.get("inputs") == {}

    def protected(self, target: Path) -> list[Path]:
        """List the user's data that the run depends on. The `target` is among them if it is a converted table."""
        snapshots = (path for name in layout.SIMULATIONS.values() for path in (self.folder / name).rglob("*"))
        sources = [self.folder / name for name in self._conversion.sources]
        return [*self._files, *snapshots, *sources, *([target] if self._conversion.has_read(target) else [])]

    def origin(self) -> Origin | None:
        if "origin" in self._record:
            return Origin.of(self._record["origin"]) if self._record["origin"] else None
        kind = self._record["settings"].get("kind") if self._record else self.config and self.config.kind
        if kind not in ("particles", None):  # then an origin is left over from another conversion
            return None
        if self.outdated or (self.folder / layout.ORIGIN).exists():
            self._require_same_conversion()
        return read_origin(self.folder / layout.ORIGIN, self._number)

    def has(self, name: str) -> bool:
        """Say whether the run has read this file."""
        return name in self._record.get("inputs", {})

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
            elif change is Change.CHANGED:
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

    def _require_same_file(self, name: str) -> None:
        path = self.folder / name
        if not path.exists() and not self.outdated:
            raise AvismError(f"{path}: no such file, and the run needs it; copy it here, or convert and run again")
        if not path.exists() or input_digest(path) != self._record["digests"].get(name):
            raise self.changed(path)

    def _require_same_conversion(self) -> None:
        self.require_current()
        for path in self._differing("bytes"):
            raise self.changed(path)

    @cached_property
    def _conversion(self) -> Conversion:
        return read_conversion(self.folder) or Conversion()

    @property
    def _files(self) -> dict[Path, dict[str, int]]:
        return {self.folder / name: status for name, status in self._record.get("inputs", {}).items()}

    @property
    def _changes(self) -> dict[Path, Change]:
        """What has happened to each input that is still there."""
        sampled, written = self._record.get("contents", {}), self._conversion.files
        return {
            self.folder / name: change_of(self.folder / name, recorded, sampled.get(name), written.get(name))
            for name, recorded in self._record.get("inputs", {}).items()
            if (self.folder / name).exists()
        }

    def _differing(self, key: str) -> list[Path]:
        """List the inputs whose size or time differs from the record. Those that were deleted do not count."""
        return [path for path, then in self._files.items() if path.exists() and size_and_time(path)[key] != then[key]]


def read_mock_truth(folder: Path) -> list[Ellipsoid]:
    """Read the voids that `make_mock` has put into this run folder."""
    path = folder / layout.MOCK_TRUTH
    with stored_json(path, 1, "the file is damaged; make the mock again") as stored:
        return [Ellipsoid(**{name: np.array(value, float) for name, value in void.items()}) for void in stored["voids"]]
