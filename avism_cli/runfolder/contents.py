"""The input files of a run folder in their standard forms, and writing them all together."""

import json
import logging
import os
import struct
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from dataclasses import asdict
from pathlib import Path, PurePosixPath
from typing import BinaryIO

import numpy as np

from avism_cli import __version__

from ..model.errors import AvismError, writing
from ..model.grid import Array
from ..model.parameters import checked_redshift
from ..runtime.drafts import FileSet, require_free
from ..sources.records import write_records
from ..sources.tracers import Tracers
from ..survey.selection import Selection
from . import layout
from .binary import write_mask
from .config import Config
from .config_text import render_config
from .record import (
    CONVERSION_FORMAT,
    Conversion,
    digest,
    link_signature,
    read_conversion,
    read_record,
    refuse_overwriting,
    run_digest,
    sampled_digest,
)

log = logging.getLogger("avism")

TRACER_NEIGHBOURS = 16
FileWriter = Callable[[BinaryIO], object]
Content = FileWriter | Path  # a call that writes the file, or the target of a link


def text(content: str) -> FileWriter:
    return lambda file: file.write(content.encode())


def config_file(config: Config) -> FileWriter:
    return text(render_config(config.checked()))


def particle_file(columns: list[Array], redshift: float) -> FileWriter:
    """Write x, y, z in Mpc, then vx, vy, vz in km/s if there are any, then the mass in Msun."""
    return _records(_particle_header(len(columns[0]), redshift), columns)


def particle_header(count: int, redshift: float) -> FileWriter:
    """Make the first record of a particle file."""
    return _records(_particle_header(count, redshift), [])


def _particle_header(count: int, redshift: float) -> bytes:
    return struct.pack("<qf", count, checked_redshift(redshift))


def randoms_file(randoms: Tracers) -> FileWriter:
    return _records(struct.pack("<i", len(randoms)), randoms.columns)


def selection_files(selection: Selection) -> dict[str, Content]:
    """Give the mask and the randoms, as far as the selection has them."""
    mask, contents = selection.mask, dict[str, Content]()
    if mask is not None:
        contents[layout.MASK] = lambda file: write_mask(file, mask, selection.grid.box)
    if selection.randoms is not None:
        contents[layout.RANDOMS] = randoms_file(selection.randoms)
    return contents


def grid_file(fields: list[Array], redshift: float) -> FileWriter:
    """Delta, then vx, vy, vz in km/s if there are any, each indexed [z, y, x]."""
    return _records(struct.pack("<f", checked_redshift(redshift)), fields)


def _records(header: bytes, arrays: Iterable[Array]) -> FileWriter:
    def write(file: BinaryIO) -> None:
        write_records(file, [np.frombuffer(header, np.uint8)])
        write_records(file, (np.asarray(array, "<f4") for array in arrays))

    return write


def require_room(folder: Path, overwrite: bool, names: Iterable[str] = (layout.CONFIG, layout.CONVERSION)) -> None:
    """Refuse a folder that cannot take these files. A converter asks before it reads anything."""
    for name in names:
        require_free(folder / name, overwrite or name == layout.CONVERSION, makes_folders=True)


def write_folder(
    folder: Path,
    contents: Mapping[str, Content],
    overwrite: bool,
    sources: Iterable[Path] = (),
    in_the_way: Iterable[str] = (),
) -> Path:
    """Write the files, the config among them, and return the config's path.

    `sources` are the files that were read. Those `in_the_way` are removed, like those of the last conversion.

    Nothing is replaced before everything is written. The old config goes first and the new one comes last, so a
    conversion that is killed in between leaves a folder that cannot be run.
    """
    require_room(folder, overwrite, contents)
    sources = list(filter(Path.exists, sources))
    refuse_overwriting((folder / name for name, content in contents.items() if not isinstance(content, Path)), sources)
    earlier = read_conversion(folder) or Conversion()
    others = {name: signature for name, signature in earlier.files.items() if name not in contents}
    stale = sorted({*_removable(folder, others, sources), *in_the_way}) if overwrite else []

    with writing(folder), ExitStack() as stack, ThreadPoolExecutor(2, "avism") as hashing:
        drafts = _drafts(folder, [*contents, layout.CONVERSION], stack)
        signatures = {}
        for name, content in contents.items():
            if isinstance(content, Path):
                drafts[name].symlink_to(content)
            else:
                with writing(folder / name), drafts[name].open("wb") as file:
                    content(file)
            signatures[name] = hashing.submit(_signature, drafts[name])  # while the next file is written
        files = {name: signature.result() for name, signature in signatures.items()}
        changed = {name for name in files if files[name] != (earlier.files.get(name) or _signature(folder / name))}
        conversion = Conversion(
            files if overwrite else others | files,
            _ways_within_project(folder, [content for content in contents.values() if isinstance(content, Path)]),
            _outdated_runs(folder, changed | set(stale), earlier),
            [[source.resolve().name, sampled_digest(source)] for source in sources if source.is_file()],
        )
        stored = {"format": CONVERSION_FORMAT, "version": __version__, **asdict(conversion)}
        drafts[layout.CONVERSION].write_text(json.dumps(stored, indent=1) + "\n")
        for name in (layout.CONFIG, *stale):
            (folder / name).unlink(missing_ok=True)
    if stale:
        log.info("removed what the last conversion wrote and this one does not use: %s", ", ".join(stale))
    return folder / layout.CONFIG


def _ways_within_project(folder: Path, targets: list[Path]) -> list[str]:
    """Give the relative paths of the links' targets, by which they are found if the project is moved.

    A path that leads through the top of the file system, or into a home folder, would only show the user's folders.
    """
    folder = folder.resolve()
    tops = {Path("/"), *Path("~").expanduser().resolve().parents}
    within = [target for target in targets if Path(os.path.commonpath([folder, target])) not in tops]
    return [os.path.relpath(target, folder) for target in within]


def _drafts(folder: Path, names: list[str], stack: ExitStack) -> dict[str, Path]:
    """Say where to write each file. Each subfolder has a set of its own, since it may be a link to another disk."""
    drafts: dict[str, Path] = {}
    for parent in dict.fromkeys(PurePosixPath(name).parent for name in (layout.CONFIG, *names)):
        own = {name: PurePosixPath(name).name for name in names if PurePosixPath(name).parent == parent}
        (folder / parent).mkdir(parents=True, exist_ok=True)
        draft = stack.enter_context(FileSet(folder / parent, "conversion", tuple(own.values()), folder).replacing())
        drafts |= {name: draft / last for name, last in own.items()}
    return drafts


def _signature(path: Path) -> str:
    return link_signature(str(path.readlink())) if path.is_symlink() else digest(path) if path.is_file() else ""


def _removable(folder: Path, files: dict[str, str], sources: list[Path]) -> list[str]:
    """List the old files that may be removed. A file that the user has changed or replaced is the user's."""
    read = {source.resolve() for source in sources}
    return [
        name
        for name, signature in files.items()
        if signature == _signature(folder / name) != "" and folder.resolve() / name not in read
    ]


def _outdated_runs(folder: Path, changed: set[str], earlier: Conversion) -> list[str]:
    """List the finished runs whose inputs have been replaced, now or before."""
    outputs, outdated = folder / layout.OUTPUTS, []
    changed = changed - {layout.CONFIG, layout.SELECTION_FIGURE}
    for number in layout.finished_snapshots(outputs):
        with suppress(AvismError):
            inputs, run = read_record(outputs, number).get("inputs"), run_digest(outputs, number)
            used = set(changed if inputs is None else inputs)  # avism.x leaves no list of its inputs
            if layout.particles(number) in used:
                used.add(layout.ORIGIN)
            if changed & used or run in earlier.outdated_runs:
                outdated.append(run)
    return outdated
