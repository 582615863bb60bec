"""What a run is going to do, and the checks that come before it. None of it needs LLVM, so bad input fails fast."""

import itertools
import logging
import os
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..model.errors import AvismError, writing
from ..model.inputs import Source
from ..model.parameters import require_method
from ..runfolder.config import MAX_SNAPSHOT, Config, config_warnings
from ..runfolder.config_text import as_text, field_of, read_with_settings
from ..runfolder.inputs import open_snapshot
from ..runfolder.layout import CONFIG, CONFIGS, OUTPUTS, output_name, replaced_folder, run_folder, written_in
from ..runfolder.listings import is_from_fortran, read_levels
from ..runfolder.maps import read_shapes
from ..runfolder.record import is_finished, outputs_of, provenance
from ..runtime.memory import parse_size
from ..sources.files import StrPath
from .budget import Budget

log = logging.getLogger("avism")


@dataclass(frozen=True)
class Plan:
    config: Config
    path: Path  # of the config
    folder: Path  # that the inputs lie in
    output: Path
    snapshots: list[int]
    budget: Budget
    overwrite: bool = False  # whether results that this run would not write again may be replaced

    @property
    def way_to_inputs(self) -> str:
        return os.path.relpath(self.folder.resolve(), written_in(self.output.resolve()))

    def provenance(self, number: int, source: Source) -> dict[str, Any]:
        return provenance(self.config, source.files, self.folder, number)

    def is_finished(self, number: int, source: Source) -> bool:
        if not is_finished(self.output, number, self.provenance(number, source), self.folder):
            return False
        try:
            if is_from_fortran(self.output / output_name("voids", number)):
                return False
            if self.config.no_map:
                levels = read_levels(self.output / output_name("voids", number))
                read_shapes(self.output / output_name("shapes", number), levels)
        except AvismError:
            return False
        return True

    @contextmanager
    def replacing(self, number: int, source: Source) -> Iterator[Path]:
        """Yield the folder in which to write a snapshot's results. Other results in their place go to a subfolder."""
        files = outputs_of(self.output, number)
        is_repeat = self.is_finished(number, source)
        folder = None
        with outputs_of(self.output, number, with_noise=not is_repeat).replacing() as draft:
            yield draft
            if files.exists_in(self.output) and not (self.overwrite or is_repeat):
                folders = (replaced_folder(self.output, index) for index in itertools.count(1))
                folder = next(each for each in folders if not (each.is_file() or files.exists_in(each)))
                files.keep_old(draft, folder.name)
        if folder:
            log.warning("snapshot %d: the results that were in %s are now in %s", number, self.output, folder)

    def open(self, number: int) -> Source:
        """Check a snapshot's headers, and say what is unusual about them."""
        source = open_snapshot(self.config, self.folder, number)
        for note in source.notes:
            log.info("%s", note)
        for warning in source.warnings:
            log.warning("%s", warning)
        return source

    def advise(self, sources: Iterable[Source]) -> None:
        """Warn of settings that do not suit the snapshots. Each warning comes once, after all checks."""
        found = (
            warning for source in sources for warning in config_warnings(self.config, source.particles, source.filled)
        )
        for warning in dict.fromkeys(found):
            log.warning("%s", warning)

    def require_output_folder(self) -> None:
        with writing(self.output):
            self.output.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=self.output).close()


def make_plan(
    config: StrPath,
    *,
    output_dir: StrPath | None = None,
    snapshots: Iterable[int] | None = None,
    shard: tuple[int, int] | None = None,
    settings: Mapping[str, object] | None = None,
    memory: str | float | None = None,
    scratch: StrPath | None = None,
    overwrite: bool = False,
    **own_options: object,
) -> Plan:
    """Plan a run from the arguments of `run`. `own_options` are the settings that have an option of their own."""
    path = Path(config)
    if path.is_dir():
        path = path.parent / CONFIG if path.name == CONFIGS else path / CONFIG
    read = read_with_settings(path, _joined(settings, own_options))
    folder = run_folder(path)
    require_method(read.config.method)
    if read.unread and not read.config.rules.avism_x:  # avism.x reads no such lines
        raise AvismError(f"{path}: {read.unread[0]}")
    for note in read.notes:
        log.info("%s", note)
    for warning in (*read.warnings, *read.unread):
        log.warning("%s: %s", path, warning)
    numbers = list(dict.fromkeys(map(int, read.config.snapshots if snapshots is None else snapshots)))
    if not numbers or not all(0 <= number <= MAX_SNAPSHOT for number in numbers):
        raise AvismError(f"name at least one snapshot, and only numbers from 0 to {MAX_SNAPSHOT}")
    if shard is not None:
        index, count = shard
        if count < 1 or not 0 <= index <= count:
            raise AvismError(f"there is no shard {index}/{count}; number N shards from 0 to N - 1, or from 1 to N")
        numbers = numbers[index % count :: count]
    output = folder / OUTPUTS if output_dir is None else Path(output_dir)
    budget = Budget(None if memory is None else parse_size(memory), output if scratch is None else Path(scratch))
    return Plan(read.config, path, folder, output, numbers, budget, overwrite)


def _joined(settings: Mapping[str, object] | None, options: dict[str, object]) -> dict[str, object]:
    """Add the settings that have an option of their own, where that is given."""
    joined = {field_of(name): value for name, value in (settings or {}).items()}
    for name, value in options.items():
        if value and as_text(joined.setdefault(name, value)) != as_text(value):
            raise AvismError(f"{name} is given both as {value} and as {joined[name]}; give it once")
    return joined
