"""The same measurement on many snapshots of a folder, with their mean and covariance."""

import logging
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from ...folder.layout import output_folder, require_snapshots
from ...formats.tables import table_of
from ...formats.tables.result import ResultTable
from ...model.errors import AvismError, Option
from ...outputs.output import Output
from ...outputs.results import FinishedRun
from ...runtime import threads, together
from ..catalogue.statistics import Binning, Sizes
from ..sources_of_run import known_origin
from ..time.series import redshift_of, require_one_run
from .averaging import average
from .correlation import correlate

log = logging.getLogger("avism")

Result = TypeVar("Result")


@dataclass(frozen=True)
class Mocks:
    """`choose` applies the cuts to a snapshot."""

    folder: Path
    numbers: list[int]
    choose: Callable[[FinishedRun], FinishedRun]

    @classmethod
    def of(cls, run: Path, numbers: Sequence[int], choose: Callable[[FinishedRun], FinishedRun]) -> "Mocks":
        """Without `numbers`, all the finished snapshots are taken."""
        folder = output_folder(run)
        finished = require_snapshots(folder)
        if missing := sorted(set(numbers) - set(finished)):
            raise AvismError(
                f"{folder}: snapshot {missing[0]} has not been run; run it, or leave it out of {Option('snapshots')}"
            )
        mocks = cls(folder, list(numbers or finished), choose)
        if len(mocks.numbers) < 2:
            raise AvismError(
                f"{folder}: a covariance needs at least two snapshots; for one, leave {Option('snapshots')} out"
            )
        require_one_run([Output(folder, number) for number in mocks.numbers])
        return mocks

    def measure(self, task: Callable[[FinishedRun], Result], numbers: Sequence[int] | None = None) -> list[Result]:
        """The task's result for each snapshot, after its cuts."""
        numbers = self.numbers if numbers is None else numbers
        first = Output(self.folder, self.numbers[0])
        # An analysis holds the tracers and the randoms several times over, and a few bytes for each cell.
        needed = (
            1e8 + 16 * sum(each["bytes"] for each in (first.inputs or {}).values()) + 6 * first.levels[-1].cells ** 3
        )
        sharing = together.Sharing.of(len(numbers), threads.choose(None)[0], needed)

        def measure_one(number: int) -> Result:
            log.info("measuring, as %d of %d", self.numbers.index(number) + 1, len(self.numbers))
            return task(self.choose(Output(self.folder, number)))

        return list(
            together.each(measure_one, numbers, [f"snapshot {each}" for each in numbers], sharing, len(numbers))
        )

    @cached_property
    def epochs(self) -> list[float] | None:
        """The snapshots' redshifts if they are a series in time, or None for mocks."""
        runs = [Output(self.folder, number) for number in self.numbers]
        redshifts, origin = [redshift_of(run) for run in runs], known_origin(runs[0])
        is_series = len({round(each, 5) for each in redshifts}) == len(runs) and not np.isnan(redshifts).any()
        return redshifts if is_series and (origin is None or origin.kind == "cartesian") else None

    def mean(self, tables: Sequence[ResultTable]) -> ResultTable:
        table = average(tables)
        table.arrays["snapshots"] = np.array(self.numbers)
        return table

    def combined(self, tables: Sequence[ResultTable]) -> ResultTable:
        """The mean of mocks. A series in time gives all its rows, with their snapshot and redshift."""
        if self.epochs is None:
            return self.mean(tables)
        sizes, first = [len(table) for table in tables], tables[0]
        columns = {name: np.concatenate([table[name] for table in tables]) for name in first.dtype.names or ()}
        columns |= {"snapshot": np.repeat(self.numbers, sizes), "redshift": np.repeat(self.epochs, sizes)}
        header = {
            key: value for key, value in first.meta.items() if all(each.meta.get(key) == value for each in tables)
        }
        return ResultTable.of(table_of(columns), first.units, header)

    def size_function(self, sizes: list[Sizes], binning: Binning) -> ResultTable:
        """The bins span the radii of all snapshots."""
        edges = binning.edges_for(sizes)
        return self.combined([each.binned(edges) for each in sizes])

    def correlate(self, tables: Sequence[Path], **options: Any) -> ResultTable:
        """With one table for each snapshot, or with none for the snapshots' own tracers."""
        matched, rows = dict(zip(self.numbers, self._matched(tables), strict=True)), []

        def measure(results: FinishedRun) -> ResultTable:
            return correlate(results, matched[results.snapshot], **options)

        if options.get("absolute") and options.get("reach") is None and not np.ndim(options.get("shells", 0)):
            rows = self.measure(measure, self.numbers[:1])
            options["reach"] = float(rows[0]["r"][-1] + rows[0]["r"][0])
            log.info("--reach %.4g (three median radii of the first snapshot)", options["reach"])
        return self.mean([*rows, *self.measure(measure, self.numbers[len(rows) :])])

    def _matched(self, tables: Sequence[Path]) -> Sequence[list[Path]]:
        """Each snapshot's tables.

        They are recognised by the ends of the paths that were converted, or else by those of their folders. Others
        go to the snapshots in their order.
        """
        if not tables:
            return [[]] * len(self.numbers)
        origins = (known_origin(Output(self.folder, number)) for number in self.numbers)
        sources = [list(map(Path, (each.sources or [each.table or ""]) if each else [""])) for each in origins]
        places = {table: Path(os.path.normpath(table.absolute())) for table in tables}
        for last in (None, -1):  # with and without the name of the file
            ends = [{source.parts[:last] for source in own} for own in sources]
            depth = max(len(end) for own in ends for end in own)
            groups = [[table for table in tables if places[table].parts[:last][-depth:] in own] for own in ends]
            is_apart = len({table for group in groups for table in group}) == sum(map(len, groups))
            if depth and is_apart and list(map(len, groups)) == list(map(len, sources)):
                return [sorted(group) for group in groups]
        each = len(sources[0])
        if len(tables) != each * len(self.numbers):
            raise AvismError(
                f"{len(tables)} tables do not match {len(self.numbers)} snapshots; name {each if each > 1 else 'one'} "
                "table for each snapshot, or none for the run's own tracers"
            )
        groups = [list(tables[first : first + each]) for first in range(0, len(tables), each)]
        names = [own[0].name for own in sources]
        for number, name, (table, *_) in zip(self.numbers, names, groups, strict=True):
            if table.name != name and table.name in names:
                raise AvismError(f"{table}: is not the table of snapshot {number}, which was {name}; name that one")
        pairs = [f"{number} takes {group[0]}" for number, group in zip(self.numbers, groups, strict=True)]
        log.warning(
            "the tables are not those that were converted, so they go to the snapshots in the order given: %s",
            ", ".join(pairs[:12]),
        )
        return groups
