"""Writing a run folder's inputs, and `conversion.json`, which lists what a converter wrote.

With that list, the next converter removes the files of its predecessor and no others. The list also names the tables
that were read, and the runs whose inputs the conversion has replaced.
"""

import json
import logging
import os
from collections.abc import Callable, Iterable, Mapping
from contextlib import ExitStack, suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path, PurePosixPath
from typing import BinaryIO

from .. import __version__
from ..config import read_config
from ..model.errors import AvismError, Option, writing
from ..runtime.drafts import FileSet, require_writable
from ..survey.origin import read_origin
from . import layout
from .record import digest, read_record, run_digest

log = logging.getLogger("avism")

FORMAT = 1

Writer = Callable[[BinaryIO], object]
Content = Writer | Path  # a call that writes the file, or the target of a link


@dataclass(frozen=True)
class Conversion:
    """Paths are relative to the run folder."""

    files: dict[str, str] = field(default_factory=dict)  # each with its `_signature`
    sources: list[str] = field(default_factory=list)
    outdated_runs: list[str] = field(default_factory=list)  # each as its `run_digest`


def read_conversion(folder: Path) -> Conversion | None:
    """The folder's conversion.json, or None if the file is absent or damaged."""
    try:
        stored = json.loads((folder / layout.CONVERSION).read_bytes())
        files = {name: str(signature) for name, signature in stored["files"].items() if _is_inside(name)}
        return Conversion(files, list(map(str, stored["sources"])), list(stored["outdated_runs"]))
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        return None


def require_room(folder: Path, overwrite: bool, names: Iterable[str] = (layout.CONFIG, layout.CONVERSION)) -> None:
    """Refuse a folder that cannot take these files. A converter asks before it reads anything."""
    for name in names:
        if os.path.lexists(folder / name) and not overwrite and name != layout.CONVERSION:
            raise AvismError(
                f"{folder / name}: exists already; choose another folder, or replace it with {Option('force')}"
            )
        require_writable(folder / name, makes_folders=True)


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
    for name, content in contents.items():
        if not isinstance(content, Path):
            refuse_overwriting(folder / name, sources)
    earlier = read_conversion(folder) or Conversion(_written_by_version_0_1(folder))
    others = {name: signature for name, signature in earlier.files.items() if name not in contents}
    stale = sorted({*_removable(folder, others, sources), *in_the_way}) if overwrite else []

    with writing(folder), ExitStack() as stack:
        drafts = _drafts(folder, [*contents, layout.CONVERSION], stack)
        for name, content in contents.items():
            if isinstance(content, Path):
                drafts[name].symlink_to(content)
            else:
                with writing(folder / name), drafts[name].open("wb") as file:
                    content(file)
        files = {name: _signature(drafts[name]) for name in contents}
        changed = {name for name in files if files[name] != (earlier.files.get(name) or _signature(folder / name))}
        conversion = Conversion(
            files if overwrite else others | files,
            [os.path.relpath(source.resolve(), folder.resolve()) for source in sources],
            _outdated_runs(folder, changed | set(stale), earlier),
        )
        stored = {"format": FORMAT, "version": __version__, **asdict(conversion)}
        drafts[layout.CONVERSION].write_text(json.dumps(stored, indent=1) + "\n")
        for name in (layout.CONFIG, *stale):
            (folder / name).unlink(missing_ok=True)
    if stale:
        log.info("removed what the last conversion wrote and this one does not use: %s", ", ".join(stale))
    return folder / layout.CONFIG


def refuse_overwriting(path: Path, inputs: Iterable[Path]) -> None:
    """Refuse a path that is one of the inputs, also under another name such as that of a link."""
    for other in inputs if path.exists() else ():
        if other.exists() and path.samefile(other):
            raise AvismError(f"{path}: this is an input, which would be lost; write to another name or folder")


def _drafts(folder: Path, names: list[str], stack: ExitStack) -> dict[str, Path]:
    """Where to write each file. Each subfolder has a set of its own, since it may be a link to another disk."""
    drafts: dict[str, Path] = {}
    for parent in dict.fromkeys(PurePosixPath(name).parent for name in (layout.CONFIG, *names)):
        own = {name: PurePosixPath(name).name for name in names if PurePosixPath(name).parent == parent}
        (folder / parent).mkdir(parents=True, exist_ok=True)
        draft = stack.enter_context(FileSet(folder / parent, "conversion", tuple(own.values()), folder).replacing())
        drafts |= {name: draft / last for name, last in own.items()}
    return drafts


def _signature(path: Path) -> str:
    return f"link to {path.readlink()}" if path.is_symlink() else digest(path) if path.is_file() else ""


def _is_inside(name: str) -> bool:
    return not PurePosixPath(name).is_absolute() and ".." not in PurePosixPath(name).parts


def _removable(folder: Path, files: dict[str, str], sources: list[Path]) -> list[str]:
    """A file that the user has changed or replaced is the user's."""
    read = {source.resolve() for source in sources}
    return [
        name
        for name, signature in files.items()
        if signature == _signature(folder / name) != "" and folder.resolve() / name not in read
    ]


def _written_by_version_0_1(folder: Path) -> dict[str, str]:
    """That version kept no list. Only a converter writes an origin or a mock's truth, and those imply the rest."""
    names = [layout.MOCK_TRUTH, layout.particles()] if (folder / layout.MOCK_TRUTH).exists() else []
    with suppress(AvismError):
        if origin := read_origin(folder / layout.ORIGIN):
            names += [layout.ORIGIN, layout.DISPLACEMENT]
            config = read_config(folder / layout.CONFIG)
            if config.kind == "particles":
                names.append(layout.particles())
            if config.kind == "particles" and config.survey and (origin.kind != "cartesian" or origin.even_randoms):
                names += [layout.MASK, layout.RANDOMS, layout.SELECTION_FIGURE]
    return {name: _signature(folder / name) for name in names if not (folder / name).is_symlink()}


def _outdated_runs(folder: Path, changed: set[str], earlier: Conversion) -> list[str]:
    """The finished runs whose inputs have been replaced, now or before."""
    outputs, outdated = folder / layout.OUTPUTS, []
    changed = changed - {layout.CONFIG, layout.SELECTION_FIGURE}
    for number in layout.finished_snapshots(outputs):
        with suppress(AvismError):
            inputs, run = read_record(outputs, number).get("inputs"), run_digest(outputs, number)
            used = (
                changed
                if inputs is None
                else {*inputs, *([layout.ORIGIN] if layout.particles(number) in inputs else [])}
            )
            if changed & used or run in earlier.outdated_runs:
                outdated.append(run)
    return outdated
