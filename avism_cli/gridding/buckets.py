"""Particles in scratch files, sorted into buckets: small groups of equal size that lie close together.

The input is read twice. The first reading counts the particles by height, and the second writes each particle to its
slab. Each slab is then sorted as a k-d tree, whose subtrees are the buckets. Only the speed of later steps depends on
how compact the buckets are. Any set of buckets can be read back and searched as one tree, with no further sorting.
"""

import errno
import os
import tempfile
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..model.errors import Option, writing
from ..model.grid import Array, Grid
from ..model.inputs import Particles, SlabSizes
from ..runtime import threads
from ..runtime.progress import Countdown, stage
from .sph.tree import LEAF, reorder, sort_particles

_HEIGHTS = 2**16  # bins along z


class BucketFile:
    """Columns of float32, stored bucket by bucket. The file has no name, so not even a kill leaves it behind."""

    def __init__(self, folder: Path, columns: int, bucket: int) -> None:
        self._folder, self._columns, self._bucket = folder, columns, bucket
        with writing(folder):
            folder.mkdir(parents=True, exist_ok=True)
            self._file = tempfile.TemporaryFile(dir=folder, buffering=0)  # noqa: SIM115, since `close` closes it

    def close(self) -> None:
        self._file.close()

    def read(self, buckets: Array, columns: Sequence[Array]) -> None:
        """Fill the arrays from the file's first columns, bucket after bucket. Only the last bucket can be short."""
        self._move_buckets(os.preadv, buckets, columns)

    def write(self, buckets: Array, columns: Sequence[Array]) -> None:
        self._move_buckets(os.pwritev, buckets, columns)

    def write_rows(self, first: int, columns: Sequence[Array]) -> None:
        """Write consecutive rows, which need not start or end where a bucket does."""
        end = first + len(columns[0])
        for start in range(first - first % self._bucket, end, self._bucket):
            rows = slice(max(start, first) - first, min(start + self._bucket, end) - first)
            self._move(os.pwritev, first + rows.start, [column[rows] for column in columns])

    def _move_buckets(self, call: Callable[..., int], buckets: Array, columns: Sequence[Array]) -> None:
        in_file_order, size = np.argsort(buckets), self._bucket

        def move(part: slice) -> None:
            for place in in_file_order[part].tolist():
                rows = slice(place * size, (place + 1) * size)
                self._move(call, int(buckets[place]) * size, [column[rows] for column in columns])

        threads.each(move, threads.shares(len(buckets), 256, 1))

    def _move(self, call: Callable[..., int], row: int, columns: list[Array]) -> None:
        """Move rows of one bucket. A whole bucket takes a single system call."""
        offset = 4 * (row // self._bucket * self._bucket * self._columns + row % self._bucket)
        groups = [columns] if len(columns[0]) == self._bucket else [[column] for column in columns]
        try:
            for index, group in enumerate(groups):
                if call(self._file.fileno(), group, offset + 4 * index * self._bucket) < len(group) * group[0].nbytes:
                    cause = errno.ENOSPC if call is os.pwritev else errno.EIO
                    raise OSError(cause, os.strerror(cause))
        except OSError:
            with writing(self._folder, f"free some space there, or name another folder with {Option('scratch')}"):
                raise


class Buckets:
    """A snapshot's particles on disk. `boxes` has each bucket's low x, y, z and high x, y, z."""

    def __init__(self, folder: Path, sizes: SlabSizes, with_velocity: bool) -> None:
        self.sizes, self._folder, self._with_velocity = sizes, folder, with_velocity
        self.boxes = np.empty((-(-sizes.particles // sizes.bucket), 6), np.float32)
        self._files: list[BucketFile] = []
        self._particles = self.new_file(7 if with_velocity else 4)

    def __enter__(self) -> "Buckets":
        return self

    def __exit__(self, *error: Any) -> None:
        for file in self._files:
            file.close()

    def __len__(self) -> int:
        return len(self.boxes)

    def new_file(self, columns: int = 1) -> BucketFile:
        """A scratch file for further values of each particle."""
        self._files.append(BucketFile(self._folder, columns, self.sizes.bucket))
        return self._files[-1]

    def rows(self, buckets: Array) -> int:
        """How many particles the buckets have."""
        lacking = len(self) * self.sizes.bucket - self.sizes.particles
        return len(buckets) * self.sizes.bucket - (lacking if len(self) - 1 in buckets else 0)

    def load(self, buckets: Array, with_velocity: bool = False) -> Particles:
        particles = Particles.empty(self.rows(buckets), with_velocity)
        self._particles.read(buckets, _stored_columns(particles))
        return particles

    def load_values(self, file: BucketFile, buckets: Array) -> Array:
        values = np.empty(self.rows(buckets), np.float32)
        file.read(buckets, [values])
        return values

    def in_tree_order(self, buckets: Array) -> Array:
        """The order that a k-d tree gives the buckets' centres. A short bucket comes last, as a short leaf does."""
        whole = buckets[buckets < self.sizes.particles // self.sizes.bucket]
        if len(whole):
            centres = (self.boxes[whole, :3] + self.boxes[whole, 3:]).T / 2
            order = sort_particles(np.ascontiguousarray(centres.repeat(LEAF, axis=1))) // LEAF  # a leaf per bucket
            whole = whole[np.argsort(np.unique(order, return_index=True)[1])]
        return np.append(whole, np.setdiff1d(buckets, whole))

    def fill(self, first_reading: Iterable[Particles], second_reading: Iterable[Particles], box: float) -> None:
        heights, counts = Grid(_HEIGHTS, box, False), np.zeros(_HEIGHTS, np.int64)
        countdown = Countdown("counting the particles", self.sizes.particles)
        for batch in first_reading:
            counts += np.bincount(heights.cell(batch.position[2]), minlength=_HEIGHTS)
            countdown.advance(len(batch))
            batch.release()
        slab_of_height = _slabs_of(counts, self.sizes.slab)
        ends = np.cumsum(np.bincount(slab_of_height, counts).astype(np.int64))
        free_rows = np.append(0, ends[:-1])
        countdown = Countdown("writing the slabs", self.sizes.particles)
        for batch in second_reading:
            with stage("scratch files"):
                self._distribute(batch, slab_of_height[heights.cell(batch.position[2])], free_rows)
            countdown.advance(len(batch))
            batch.release()
        self._sort_slabs(ends.tolist())

    def _distribute(self, batch: Particles, slabs: Array, free_rows: Array) -> None:
        order = np.argsort(slabs, kind="stable")
        counts = np.bincount(slabs, minlength=len(free_rows))
        ends = np.cumsum(counts)
        columns = _stored_columns(batch)[: 7 if self._with_velocity else 4]

        def write(slab: int) -> None:
            members = order[ends[slab] - counts[slab] : ends[slab]]
            self._particles.write_rows(int(free_rows[slab]), [column.take(members) for column in columns])

        threads.each(write, np.flatnonzero(counts).tolist())
        free_rows += counts

    def _sort_slabs(self, ends: list[int]) -> None:
        """The rows after a slab's last whole bucket are sorted with the next slab.

        More particles at one height than fit in memory are sorted in several parts.
        """
        size, done = self.sizes.bucket, 0
        countdown = Countdown("sorting the slabs", len(self))
        for end in ends:
            last = len(self) if end == self.sizes.particles else end // size
            for part in threads.spans(last, self.sizes.room, done):
                self._sort(np.arange(part.start, part.stop))
                countdown.advance(part.stop - part.start)
            done = last

    def _sort(self, buckets: Array) -> None:
        with stage("scratch files"):
            particles = self.load(buckets, self._with_velocity)
        with stage("tree"):
            reorder(particles.columns[3:], sort_particles(particles.position))
            starts = np.arange(0, len(particles), self.sizes.bucket)
            extremes = threads.each(partial(_extreme, particles.position, starts), (np.minimum, np.maximum))
            self.boxes[buckets] = np.concatenate(extremes).T
        with stage("scratch files"):
            self._particles.write(buckets, _stored_columns(particles))


def _extreme(position: Array, starts: Array, choose: np.ufunc) -> Array:
    return choose.reduceat(position, starts, axis=1)


def _stored_columns(particles: Particles) -> list[Array]:
    """The velocity comes last, so that it can be left unread."""
    return [*particles.position, particles.mass, *(() if particles.velocity is None else particles.velocity)]


def _slabs_of(counts: Array, most: int) -> Array:
    """The slab of each bin of height. A slab has at most so many particles, unless it is a single bin."""
    slabs, slab, held = np.empty(len(counts), np.uint16), 0, 0
    for height, count in enumerate(counts.tolist()):
        if held and held + count > most:
            slab, held = slab + 1, 0
        slabs[height], held = slab, held + count
    return slabs
