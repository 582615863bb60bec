"""What a run is going to do, and the checks that come before it. Nothing here needs Numba, so bad input fails fast."""

import logging
import os
import tempfile
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, get_args

from ..config import Config, read_config
from ..config.settings import MAX_SNAPSHOT
from ..model.errors import AvismError, writing
from ..model.parameters import Method
from ..outputs.provenance import provenance
from ..readers import Source, open_snapshot
from ..runtime import memory
from .estimate import peak_memory

log = logging.getLogger("avism")


@dataclass(frozen=True)
class Plan:
    config: Config
    path: Path  # of the config
    folder: Path  # that the inputs lie in
    output: Path
    snapshots: list[int]
    method: Method
    map_records: bool

    @property
    def way_to_inputs(self) -> str:
        return os.path.relpath(self.folder.resolve(), self.output.resolve())

    def provenance(self, source: Source) -> dict[str, Any]:
        return provenance(self.config, self.method, self.map_records, source.files, self.folder)

    def open(self, number: int) -> Source:
        """Check a snapshot's headers, and say what is unusual about them."""
        source = open_snapshot(self.config, self.folder, number)
        for note in source.notes:
            log.info("%s", note)
        for warning in source.warnings:
            log.warning("%s", warning)
        return source

    def require_output_folder(self) -> None:
        with writing(self.output):
            self.output.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=self.output).close()


def make_plan(
    path: Path,
    output: Path | None = None,
    snapshots: Iterable[int] | None = None,
    shard: tuple[int, int] | None = None,
    method: Method = "avism",
    map_records: bool = False,
) -> Plan:
    require_method(method)
    config, folder = read_config(path), run_folder(path)
    numbers = list(dict.fromkeys(map(int, config.snapshots if snapshots is None else snapshots)))
    if not numbers or not all(0 <= number <= MAX_SNAPSHOT for number in numbers):
        raise AvismError(f"name at least one snapshot, and only numbers from 0 to {MAX_SNAPSHOT}")
    if shard is not None:
        index, count = shard
        if count < 1 or not 0 <= index <= count:
            raise AvismError(f"there is no shard {index}/{count}; number N shards from 0 to N - 1, or from 1 to N")
        numbers = numbers[index % count :: count]
    return Plan(config, path, folder, output or folder / "output_files", numbers, method, map_records)


def require_memory(
    config: Config, source: Source, method: Method, threads: int, sharers: int = 1, parts: int = 1, finds: bool = True
) -> None:
    """Refuse a snapshot that cannot fit. It is split among `parts` ranks, and this one may be spared the finder."""
    what = f"{source.files[0] if source.files else 'the input'}: a run with {config.grids[-1].cells} cells a side"
    remedy = "use a coarser grid or --split-snapshot"
    memory.require(peak_memory(config, source, method, threads, parts, parts == 1), what, remedy, threads, sharers)
    if parts > 1 and finds:  # by then the node's other ranks have given up their memory
        memory.require(peak_memory(config, source, method, threads, parts), what, remedy, threads)


def require_method(method: str) -> None:
    if method not in get_args(Method):
        raise AvismError(f"there is no method {method!r}; choose {' or '.join(get_args(Method))}")


def run_folder(config_path: Path) -> Path:
    """Beside the `config/` folder that holds the file, or else the working folder. Links are not followed."""
    if config_path.parent.name == "config":
        return config_path.parent.parent
    holder = Path(os.path.normpath(config_path.absolute())).parent
    return holder.parent if holder.name == "config" else Path()
