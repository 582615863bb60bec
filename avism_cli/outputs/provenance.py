"""`runNNNNN.json`: what a snapshot's outputs were made from. It lets a run resume, and analysis know the box."""

import json
import os
from dataclasses import asdict
from pathlib import Path
from typing import Any

from .. import __version__
from ..config import Config
from ..model.errors import reading
from .staging import file_name

FORMAT = 1

_NO_EFFECT = ("first", "last", "every", "most_cubes", "most_particles", "masclet_sizes")


def settings_of(config: Config) -> dict[str, Any]:
    """The settings that decide the outputs, as they read back from JSON."""
    used = {name: value for name, value in asdict(config).items() if name not in _NO_EFFECT}
    return json.loads(json.dumps(used, default=lambda number: number.item()))


def provenance(config: Config, inputs: list[Path], run_folder: Path) -> dict[str, Any]:
    """All that decides the outputs."""
    files = {}
    for path in inputs:
        with reading(path):
            status = path.stat()
        files[os.path.relpath(path, run_folder)] = {"bytes": status.st_size, "modified_ns": status.st_mtime_ns}
    return {"settings": settings_of(config), "inputs": files}


def write_record(folder: Path, number: int, facts: dict[str, Any]) -> None:
    """Record the facts and the files that are in `folder`, which holds this snapshot's alone."""
    outputs = {path.name: path.stat().st_size for path in sorted(folder.iterdir())}
    record = {"format": FORMAT, "version": __version__, "snapshot": number, **facts, "outputs": outputs}
    (folder / file_name("record", number)).write_text(json.dumps(record, indent=1) + "\n")


def read_record(folder: Path, number: int) -> dict[str, Any]:
    """The record, or an empty one where it is missing or damaged."""
    try:
        record = json.loads((folder / file_name("record", number)).read_bytes())
    except (OSError, ValueError):
        return {}
    sound = isinstance(record, dict) and all(
        isinstance(record.get(part), dict) for part in ("settings", "inputs", "outputs")
    )
    return record if sound else {}


def is_finished(folder: Path, number: int, made_from: dict[str, Any]) -> bool:
    record = read_record(folder, number)
    return (
        bool(record)
        and settings_of(Config()) | record["settings"] == made_from["settings"]  # a later setting was at its default
        and record["inputs"] == made_from["inputs"]
        and {file_name("voids", number), file_name("map", number)} <= record["outputs"].keys()
        and all(
            (folder / name).is_file() and (folder / name).stat().st_size == size
            for name, size in record["outputs"].items()
        )
    )
