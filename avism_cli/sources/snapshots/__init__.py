"""Every simulation code behind one type, `OpenSnapshot`.

To add a code, write a module with the three functions of `Code`, and add it to `CODES`.
"""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Protocol

from ...model.errors import AvismError, Option, reading
from . import abacus, bigfile, gadget, pkdgrav, yt
from .snapshot import MATTER, OpenSnapshot


class Code(Protocol):
    def find(self, path: Path) -> list[Path]:
        """Give one path for each snapshot of this code that `path` names or holds. No optional library is needed."""

    def read(self, path: Path, kind: int) -> OpenSnapshot:
        """Open one kind of particle in a snapshot that `find` has returned."""

    def kinds(self, path: Path) -> list[int]:
        """List the kinds of particle that make up the matter of that snapshot."""


CODES: list[Code] = [gadget, abacus, bigfile, pkdgrav, yt]


def find(path: Path) -> list[tuple[Code, Path]]:
    """List the snapshots that a path names or holds, for the first code that knows any."""
    for code in CODES:
        if found := code.find(path):
            return [(code, place) for place in found]
    return []


def read(code: Code, path: Path, kind: int) -> OpenSnapshot:
    with reading(path):
        if kind != MATTER:
            return code.read(path, kind)
        each = {own: code.read(path, own) for own in code.kinds(path)}
        if not each:
            raise AvismError("the snapshot has no particles; name another")
        parts = [part._replace(kind=own) for own, snapshot in each.items() for part in snapshot.parts]
        if lacking := next((part for part in parts if not part.has_mass), None):
            raise AvismError(
                f"{lacking.group} has no masses, so the matter is not known; take one {Option('part-type')}"
            )
        files = list(dict.fromkeys(file for snapshot in each.values() for file in snapshot.files))
        return replace(next(iter(each.values())), parts=parts, files=files, stated_total=None)


def open_snapshots(sources: Sequence[Any], kind: int) -> list[OpenSnapshot]:
    """Open each snapshot that the paths and yt data sets stand for, once, however many of its files are named."""
    opened: dict[object, OpenSnapshot] = {}
    known: set[Path] = set()
    for source in sources:
        if yt.is_data_set(source):
            with reading(Path(str(source))):
                opened[id(source)] = yt.read_data_set(source, kind)
        elif not isinstance(source, Path):
            raise AvismError(f"a snapshot is a path or a yt data set, not {type(source).__name__}")
        elif source.resolve() not in known:
            for code, path in find(source) or [_last_resort(source)]:
                snapshot = read(code, path, kind)
                opened[snapshot.path.parent.resolve(), snapshot.name, snapshot.redshift] = snapshot
                known |= {file.resolve() for file in snapshot.files if len(snapshot.links) > 1}
    first, *others = snapshots = list(opened.values())
    if odd := [each for each in others if bool(each.reader) != bool(first.reader)]:
        raise AvismError(f"{odd[0].path}: is not in the format of the other snapshots; convert it alone")
    behind = {file.resolve() for each in snapshots if each.reader for file in each.files if file not in each.links}
    return [each for each in snapshots if each.path.resolve() not in behind]


def _last_resort(path: Path) -> tuple[Code, Path]:
    """Choose a reader for an unknown path.

    yt gets a path that no code knows, if it can load it. Otherwise Gadget's reader names what is wrong.
    """
    if path.exists() and (path.is_dir() or not gadget.looks_like(path)) and yt.recognises(path):
        return yt, path
    if path.is_dir():
        raise AvismError(f"{path}: there is no snapshot in this folder; name the files")
    return gadget, path
