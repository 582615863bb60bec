"""MASCLET's `gridsNNNNN`: the text file that describes a snapshot's patches and counts its particles."""

import math
from dataclasses import dataclass
from pathlib import Path

from ..formats.files import decode_lines
from ..formats.listinput import leading_numbers, quote
from ..model.errors import AvismError, reading


@dataclass(frozen=True)
class Outline:
    """A patch's cells a side, and the centre in Mpc of the first parent cell that it covers, both as x, y, z."""

    size: tuple[int, ...]
    parent_cell: tuple[float, ...]

    @property
    def cells(self) -> int:
        return math.prod(self.size)


@dataclass(frozen=True)
class Hierarchy:
    redshift: float
    particle_mass: float  # of level 0, in MASCLET's unit
    particles: list[int]  # per level, from 0
    patches: list[list[Outline]]  # per level, from 1


def read_hierarchy(path: Path) -> Hierarchy:
    with reading(path):
        lines = _Lines(decode_lines(path.read_bytes()))
        _, _, levels, particle_mass = lines.numbers(4, "the snapshot, time, levels and particle mass")
        (redshift,) = lines.numbers(1, "the redshift")
        particles, patches = [lines.counts(2, "0 and the particles of level 0")[1]], []
        for level in range(1, int(levels) + 1):
            _, patch_count, particle_count = lines.counts(3, f"level {level} with its patches and particles")
            lines.skip()
            particles.append(particle_count)
            patches.append([_read_outline(lines) for _ in range(patch_count)])
        return Hierarchy(max(redshift, 0.0), particle_mass, particles, patches)


def _read_outline(lines: "_Lines") -> Outline:
    size = lines.counts(3, "a patch's cells in x, y and z")
    lines.numbers(3, "a patch's first cell in its parent")
    parent_cell = lines.numbers(3, "a patch's position")
    lines.counts(1, "a patch's parent")
    return Outline(tuple(size), tuple(parent_cell))


class _Lines:
    def __init__(self, lines: list[str]) -> None:
        self._lines, self._number = lines, 0

    def skip(self) -> None:
        self._number += 1

    def numbers(self, count: int, what: str) -> list[float]:
        self.skip()
        if not any(line.strip() for line in self._lines[self._number - 1 : self._number + 1]):
            raise AvismError(
                f"line {self._number}: expected {what}, but the file is empty or cut off there; copy it again"
            )
        numbers = leading_numbers(self._lines[self._number - 1], count)
        if len(numbers) < count or not all(map(math.isfinite, numbers)):
            raise self._misfit(what)
        return numbers

    def counts(self, count: int, what: str) -> list[int]:
        numbers = self.numbers(count, what)
        if not all(number >= 0 and number.is_integer() for number in numbers):
            raise self._misfit(what)
        return [int(number) for number in numbers]

    def _misfit(self, what: str) -> AvismError:
        return AvismError(f"line {self._number}: expected {what}, but found {quote(self._lines[self._number - 1])}")
