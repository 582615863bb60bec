"""Whether the files of a run folder are still those that a finished run was made from."""

import logging
import math
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any

from ..config import Config, read_config
from ..model.errors import AvismError
from ..survey.origin import Origin, read_origin
from . import layout
from .conversion import Conversion, read_conversion
from .record import input_digest, is_unchanged, run_digest, size_and_time

log = logging.getLogger("avism")


class RunInputs:
    """The inputs of one snapshot's finished run. Each is handed out as the run had it, or refused.

    A record of this version settles that by digests. An older record has only sizes and times, and avism.x leaves no
    record. For those, the converter's list of outdated runs and the config's box are consulted too.
    """

    def __init__(self, outputs: Path, number: int, record: dict[str, Any], box: float) -> None:
        self._outputs, self._number, self._record, self._box = outputs, number, record, box
        self.folder = (outputs.resolve() / str(record.get("run_folder", ".."))).resolve()
        self._warned = False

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
        is_same = all(self._unchanged.values()) if "contents" in self._record else not self._differing("modified_ns")
        return not self._record or not is_same or not all(map(Path.exists, self._files))

    @cached_property
    def in_doubt(self) -> bool:
        """Whether the record has no digests, and the inputs' times differ from it, as they do in a copy."""
        return "digests" not in self._record and bool(self._differing("modified_ns"))

    @property
    def saved_from_memory(self) -> bool:
        return self._record.get("inputs") == {}

    @property
    def protected(self) -> list[Path]:
        """The user's data that the run stands on."""
        snapshots = (path for name in layout.SIMULATIONS.values() for path in (self.folder / name).rglob("*"))
        return [*self._files, *snapshots, *(self.folder / name for name in self._conversion.sources)]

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
        """Whether the run has read this file."""
        return name in self._record.get("inputs", {})

    def saved(self, kind: str) -> Path | None:
        """The input of this kind that `save` has put among the outputs, if there is one."""
        name = layout.output_name(kind, self._number)
        return self._outputs / name if name in self._record.get("outputs", ()) else None

    def path(self, name: str, kind: str) -> Path:
        """The mask, the randoms or the displacement. `save` keeps them among the outputs, as this `kind`."""
        if saved := self.saved(kind):
            return saved
        path = self.folder / name
        if "digests" not in self._record:
            self._require_same_conversion()
        elif not path.exists() and not self.outdated:
            raise AvismError(f"{path}: no such file, and the run needs it; copy it here, or convert and run again")
        elif not path.exists() or input_digest(path) != self._record["digests"].get(name):
            raise self.changed(path)
        return path

    def require_unchanged(self) -> None:
        """Refuse to go on if any input has changed. Work that reads the whole input again needs this."""
        self.require_current()
        for path, unchanged in self._unchanged.items():
            if unchanged is None:
                log.warning(
                    "%s: has another time than the run recorded, but the same size and samples, so it is taken for a "
                    "copy; if it was edited, repeat `avism run`",
                    path,
                )
            elif not unchanged:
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

    def _require_same_conversion(self) -> None:
        self.require_current()
        for path in self._differing("bytes"):
            raise self.changed(path)
        converted = (self.folder / layout.ORIGIN).exists()
        other_box = self.config and not math.isclose(self.config.box, self._box, rel_tol=1e-5)
        if converted and other_box and (self.in_doubt or not self._record):
            raise self.changed(self.folder / layout.CONFIG)
        if self.in_doubt and not self._warned:
            self._warned = True
            log.warning(
                "%s: the inputs have the sizes that the run recorded, but other times. They are taken for a copy; "
                "if the folder was converted again, repeat `avism run`",
                self.folder,
            )

    @cached_property
    def _conversion(self) -> Conversion:
        return read_conversion(self.folder) or Conversion()

    @property
    def _files(self) -> dict[Path, dict[str, int]]:
        return {self.folder / name: facts for name, facts in self._record.get("inputs", {}).items()}

    @property
    def _unchanged(self) -> dict[Path, bool | None]:
        """What `is_unchanged` says of each input that is still there."""
        sampled, written = self._record.get("contents", {}), self._conversion.files
        return {
            self.folder / name: is_unchanged(self.folder / name, then, sampled.get(name), written.get(name))
            for name, then in self._record.get("inputs", {}).items()
            if (self.folder / name).exists()
        }

    def _differing(self, fact: str) -> list[Path]:
        """Inputs that were deleted to save space do not count."""
        return [path for path, then in self._files.items() if path.exists() and size_and_time(path)[fact] != then[fact]]
