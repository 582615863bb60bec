"""The two records of a run folder.

`runNNNNN.json` says what a snapshot's outputs were made from. It lets a run resume, and the analyses know the box.

`conversion.json` lists what a converter wrote, so that the next converter removes those files and no others. It also
names the tables that were read, and the runs whose inputs the conversion has replaced.
"""

import hashlib
import json
import logging
import os
from collections.abc import Collection, Iterable
from dataclasses import asdict, dataclass, field, replace
from enum import Enum
from functools import lru_cache
from pathlib import Path, PurePosixPath
from typing import Any

from avism_cli import __version__

from ..model.errors import AvismError, Option, reading
from ..runtime import threads
from ..runtime.drafts import FileSet
from ..sources.files import stored_json
from . import layout
from .config import Config
from .layout import OUTPUT_KINDS, output_name
from .origin import Origin, read_origin

log = logging.getLogger("avism")

FORMAT = 2

_LARGE = 2**23  # bytes
_PIECES, _PIECE = 256, 4096  # that are sampled of a large file, and their bytes
_NO_EFFECT = ("first", "last", "every", "most_cubes", "most_particles", "masclet_sizes")
CONVERSION_FORMAT = 2


def settings_of(config: Config) -> dict[str, Any]:
    """Give the settings that decide the outputs, as they read back from JSON."""
    used = {name: value for name, value in asdict(config).items() if name not in _NO_EFFECT}
    return json.loads(json.dumps(used, default=lambda number: number.item()))


def provenance(config: Config, inputs: list[Path], run_folder: Path, number: int) -> dict[str, Any]:
    """Collect all that decides the outputs, and how they are read afterwards."""
    facts: dict[str, Any] = {"settings": settings_of(config)}
    names = [os.path.relpath(path, run_folder) for path in inputs]
    written = (read_conversion(run_folder) or Conversion()).files
    companions = [layout.MASK, layout.RANDOMS, layout.own_randoms(number)]
    try:
        origin = folder_origin(run_folder, config.kind, number, written)
        facts["origin"] = origin and _as_recorded(origin)
        if origin and origin.sight and (run_folder / displacement_name(origin, number)).exists():
            companions.append(displacement_name(origin, number))
            names.append(companions[-1])
    except AvismError as error:  # the finder does not need it
        log.warning("%s", error)
    # The analyses rest on the companions, so these are read whole. Of the others, the converter may know the digest.
    known = {name: each for name, each in written.items() if not each.startswith("link")}
    companions = [name for name in companions if name in names]
    known |= zip(companions, threads.each(input_digest, [run_folder / name for name in companions]), strict=True)
    return facts | {"inputs": {name: vars(Fingerprint.of(run_folder / name, known.get(name))) for name in names}}


def folder_origin(run_folder: Path, kind: str | None, number: int, written: Collection[str]) -> Origin | None:
    """Read origin.json, unless it is left over from another conversion. `written` are the last converter's files."""
    is_current = kind in ("particles", None) or (kind == "grid" and layout.ORIGIN in written)
    return read_origin(run_folder / layout.ORIGIN, number) if is_current else None


def _as_recorded(origin: Origin) -> dict[str, Any]:
    return json.loads(json.dumps(origin.as_stored()))


def displacement_name(origin: Origin, number: int) -> str:
    return layout.displacement(None if origin.table is None else number)


def input_digest(path: Path) -> str:
    """Compute the digest of an input.

    A large file that many snapshots share is read only once, as long as it is not touched.
    """
    with reading(path):
        status = path.stat()
    if status.st_size < _LARGE:
        return digest(path)
    return _digest_of_version(path, (status.st_dev, status.st_ino, status.st_size, status.st_ctime_ns))


@lru_cache(16)
def _digest_of_version(path: Path, version: tuple[int, ...]) -> str:
    return digest(path)


def sampled_digest(path: Path) -> str:
    """Compute the digest of a small file, or of samples of a large one, which takes as long to read as to run."""
    checksum = hashlib.sha256()
    with reading(path), path.open("rb", buffering=0) as file:
        size = os.fstat(file.fileno()).st_size
        if size < _LARGE:
            return digest(path)
        for index in range(_PIECES):
            checksum.update(os.pread(file.fileno(), _PIECE, index * (size - _PIECE) // (_PIECES - 1)))
    return checksum.hexdigest()


class Change(Enum):
    """What has happened to an input since a run."""

    NONE = "none"
    TOUCHED = "touched"  # its size and its samples agree, but its time does not
    UNKNOWN = "unknown"  # its size agrees and its time does not, and no more was recorded
    CHANGED = "changed"


@dataclass(frozen=True)
class Fingerprint:
    """What a run saw of one input. A stored record can lack any part."""

    bytes: int | None = None
    modified_ns: int | None = None
    sample: str | None = None  # its `sampled_digest`
    digest: str | None = None  # of all its content

    @classmethod
    def of(cls, path: Path, whole: str | None) -> "Fingerprint":
        with reading(path):
            status = path.stat()
        return cls(status.st_size, status.st_mtime_ns, sampled_digest(path), whole)

    def change_of(self, path: Path) -> Change:
        """Compare a file with this fingerprint. It is read whole only if nothing else can tell."""
        with reading(path):
            status = path.stat()
        if self.bytes not in (None, status.st_size) or (self.sample and sampled_digest(path) != self.sample):
            return Change.CHANGED
        if status.st_mtime_ns == self.modified_ns or (self.sample and status.st_size < _LARGE):
            return Change.NONE
        if self.digest:
            return Change.NONE if input_digest(path) == self.digest else Change.CHANGED
        return Change.TOUCHED if self.sample else Change.UNKNOWN


def fingerprints(record: dict[str, Any]) -> dict[str, Fingerprint]:
    return {name: Fingerprint(**stored) for name, stored in record.get("inputs", {}).items()}


def digest(*paths: Path) -> str:
    """Compute the SHA-256 of the files' joined content."""
    checksum = hashlib.sha256()
    for path in paths:
        with reading(path), path.open("rb") as file:
            while piece := file.read(2**20):
                checksum.update(piece)
    return checksum.hexdigest()


def run_digest(folder: Path, number: int) -> str:
    """Compute a digest that tells one run of a snapshot from another."""
    return digest(*filter(Path.exists, (folder / output_name(kind, number) for kind in ("voids", "record"))))


def write_record(folder: Path, number: int, facts: dict[str, Any]) -> None:
    """Record the facts and the files that are in `folder`, which holds this snapshot's alone."""
    outputs = {path.name: path.stat().st_size for path in sorted(folder.iterdir())}
    record = {"format": FORMAT, "version": __version__, "snapshot": number, **facts, "outputs": outputs}
    (folder / output_name("record", number)).write_text(json.dumps(record, indent=1) + "\n")


def read_record(folder: Path, number: int) -> dict[str, Any]:
    """Read the record, or an empty one where there is none, as with avism.x."""
    path = folder / output_name("record", number)
    if not path.exists():
        return {}
    damage = "the file is cut off or damaged, so the run's settings are lost; run the snapshot again"
    with stored_json(path, FORMAT, damage) as record:
        if not all(isinstance(record[part], dict) for part in ("settings", "inputs", "outputs")):
            raise AvismError(damage)
        if record.get("origin"):
            Origin.of(record["origin"])  # which fails if the origin is damaged
        return _upgraded(record)


def _upgraded(record: dict[str, Any]) -> dict[str, Any]:
    """Give a stored record of any format the shape and the meaning of today's. No other code knows the formats."""
    inputs = {name: dict(status) for name, status in record["inputs"].items()}
    for key, part in (("contents", "sample"), ("digests", "digest")):
        for name, value in record.pop(key, {}).items():
            inputs.setdefault(name, {})[part] = value
    record["inputs"] = inputs
    if record.get("format", 1) == 1 and record["settings"]:
        config = Config.of_settings(record["settings"])
        # The method avism had the errors that only the method fortran repeats, and other fields have changed too.
        if config.method == "avism" and config.meets_errors_of_avism_x:
            record["settings"]["method"] = "fortran"
            config = replace(config, method="fortran")
        if config.is_gaussian:
            record["superseded"] = config.survey or config.has_velocity
        else:
            record["superseded"] = config.survey and config.has_mesh and not config.rules.avism_x
    return record


def is_finished(folder: Path, number: int, made_from: dict[str, Any], run_folder: Path) -> bool:
    """Say whether a snapshot's outputs are whole, and were made from the `provenance` that a new run has."""
    try:
        record = read_record(folder, number)
    except AvismError:
        return False
    # A setting or a key of the origin that the record lacks was at its default.
    if not record or record.get("superseded") or settings_of(Config()) | record["settings"] != made_from["settings"]:
        return False
    names = set(made_from["inputs"])
    if "origin" in record:
        if (record["origin"] and _as_recorded(Origin.of(record["origin"]))) != made_from.get("origin"):
            return False
    else:  # such a record lists only what the finder has read
        names.discard(layout.DISPLACEMENT)
    return (
        names == set(record["inputs"])
        and all(each.change_of(run_folder / name) is Change.NONE for name, each in fingerprints(record).items())
        and _has_whole_outputs(record, folder, number)
    )


def _has_whole_outputs(record: dict[str, Any], folder: Path, number: int) -> bool:
    needed = ("voids", "shapes" if record["settings"].get("no_map") else "map")
    if not all(output_name(kind, number) in record["outputs"] for kind in needed):
        return False
    sizes = {folder / name: size for name, size in record["outputs"].items()}
    return all(path.is_file() and path.stat().st_size == size for path, size in sizes.items())


def outputs_of(folder: Path, number: int, with_noise: bool = True) -> FileSet:
    """Give a snapshot's output files, whether or not the run writes each of them."""
    return FileSet(
        folder,
        f"{number:05d}",
        tuple(output_name(kind, number) for kind in OUTPUT_KINDS if with_noise or kind != "noise"),
        folder / output_name("voids", number),
        f"another job is writing snapshot {number} there; give each job its own {Option('shard')} or "
        f"{Option('output-dir')}, "
        "or start several tasks with --mpi",
    )


@dataclass(frozen=True)
class Conversion:
    """Paths are relative to the run folder."""

    files: dict[str, str] = field(default_factory=dict)  # each with its `_signature`
    sources: list[str] = field(default_factory=list)  # the linked snapshots that lie in the same project
    outdated_runs: list[str] = field(default_factory=list)  # each as its `run_digest`
    tables: list[list[str]] = field(default_factory=list)  # the base name and `sampled_digest` of each file read

    def has_read(self, path: Path) -> bool:
        digests = [known for name, known in self.tables if name == path.resolve().name]
        return bool(digests) and sampled_digest(path) in digests


def read_conversion(folder: Path) -> Conversion | None:
    """Read the folder's conversion.json, or None if the file is absent or damaged."""
    try:
        stored = json.loads((folder / layout.CONVERSION).read_bytes())
        files = {name: str(signature) for name, signature in stored["files"].items() if _is_inside(name)}
        for name, signature in files.items():
            if signature.startswith("link to "):  # format 1 has the target itself
                files[name] = link_signature(signature.removeprefix("link to "))
        tables = [[name, known] for name, known in stored.get("tables", [])]
        return Conversion(files, list(map(str, stored["sources"])), list(stored["outdated_runs"]), tables)
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        return None


def link_signature(target: str) -> str:
    """Identify a link without showing the user's folders."""
    return f"link {hashlib.sha256(os.fsencode(target)).hexdigest()}"


def refuse_overwriting(paths: Iterable[Path], inputs: Iterable[Path]) -> None:
    """Refuse a path that is one of the inputs, also under another name such as that of a link."""

    def identity(path: Path) -> tuple[int, int]:
        status = path.stat()
        return status.st_dev, status.st_ino

    existing = {identity(path): path for path in paths if path.exists()}
    for other in filter(Path.exists, inputs if existing else ()):
        if path := existing.get(identity(other)):
            raise AvismError(f"{path}: this is an input, which would be lost; write to another name or folder")


def _is_inside(name: str) -> bool:
    return not PurePosixPath(name).is_absolute() and ".." not in PurePosixPath(name).parts
