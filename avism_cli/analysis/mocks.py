"""The same measurement on many snapshots of a folder: the mean and the covariance of mocks, or a series in time."""

import logging
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from ..model.errors import AvismError, Option
from ..results.columns import descriptions
from ..results.output import Output, open_series, redshift_of
from ..results.run import Run
from ..results.table import ResultTable
from ..runfolder.origin import Origin
from ..runtime import threads, together
from .correlation import correlate
from .covariance import mean_of, warn_if_singular
from .statistics import SizeOptions

log = logging.getLogger("avism")

Result = TypeVar("Result")


@dataclass(frozen=True)
class Mocks:
    """Some finished snapshots of an output folder. `choose` applies the user's cuts to one of them."""

    folder: Path
    numbers: list[int]
    choose: Callable[[Run], Run]

    @classmethod
    def of(cls, path: Path, numbers: Sequence[int], choose: Callable[[Run], Run]) -> "Mocks":
        """Open the snapshots. Without `numbers`, all the finished snapshots are taken."""
        outputs = open_series(path, numbers)
        if len(outputs) < 2:
            raise AvismError(
                f"{outputs[0].folder}: {Option('snapshots')} needs at least two snapshots; for one, leave it out"
            )
        return cls(outputs[0].folder, [output.snapshot for output in outputs], choose)

    def _runs(self) -> list[Run]:
        return [Output(self.folder, number) for number in self.numbers]

    def measure(self, task: Callable[[Run], Result], numbers: Sequence[int] | None = None) -> list[Result]:
        """Give the task's result for each snapshot, after its cuts."""
        numbers = self.numbers if numbers is None else numbers
        first = Output(self.folder, self.numbers[0])
        # An analysis holds the tracers and the randoms several times over, and a few bytes for each cell.
        input_bytes = sum(each["bytes"] for each in (first.inputs or {}).values())
        needed = 1e8 + 16 * input_bytes + 6 * first.levels[-1].cells ** 3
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
        runs = self._runs()
        redshifts, origin = [redshift_of(run) for run in runs], runs[0].known_origin
        is_series = len({round(each, 5) for each in redshifts}) == len(runs) and not np.isnan(redshifts).any()
        return redshifts if is_series and (origin is None or not origin.is_on_sky) else None

    def mean(self, tables: Sequence[ResultTable]) -> ResultTable:
        table = mean_of(list(tables))
        table.arrays["snapshots"] = np.array(self.numbers)
        return table

    def combined(self, tables: Sequence[ResultTable]) -> ResultTable:
        """Average the tables of mocks. A series in time gives all its rows, with their snapshot and redshift."""
        return self.mean(tables) if self.epochs is None else self.joined(tables)

    def joined(self, tables: Sequence[ResultTable]) -> ResultTable:
        """Give the rows of all the tables, with their snapshot and its redshift."""
        sizes, first = [len(table) for table in tables], tables[0]
        names = [name for name in first.dtype.names or () if all(name in (table.dtype.names or ()) for table in tables)]
        columns = {name: np.concatenate([table[name] for table in tables]) for name in names}
        epoch = "snapshot_redshift" if "redshift" in names else "redshift"  # a survey's voids have their own
        columns["snapshot"] = np.repeat(self.numbers, sizes)
        columns[epoch] = np.repeat([redshift_of(run) for run in self._runs()], sizes)
        header = {
            key: value for key, value in first.meta.items() if all(each.meta.get(key) == value for each in tables)
        }
        return ResultTable.of(columns, descriptions("snapshots") | first.descriptions, first.units, header)

    def statistics(
        self,
        summary: Callable[[Run], ResultTable],
        profiles: Callable[[Run], ResultTable | None],
        **of_sizes: Any,
    ) -> tuple[ResultTable, ResultTable, ResultTable | None]:
        """Give the summary, the size function and the profiles, from one pass through the snapshots.

        `of_sizes` are the arguments of `size_function`. The bins of the sizes span the radii of all snapshots.
        """
        options = SizeOptions.of(**of_sizes)
        summaries, sizes, stacks = zip(
            *self.measure(lambda results: (summary(results), options.sizes_of(results), profiles(results))),
            strict=True,
        )
        edges = options.edges_for(sizes)
        has_profiles = all(stack is not None for stack in stacks)
        return (
            self.combined(summaries),
            self.combined([each.binned(edges) for each in sizes]),
            self.combined(stacks) if has_profiles else None,
        )

    def correlate(self, tables: Sequence[Path], **options: Any) -> ResultTable:
        """Correlate each snapshot with its own table or its own tracers, and combine the results."""
        matched, rows = dict(zip(self.numbers, self._matched(tables), strict=True)), []

        def measure(results: Run) -> ResultTable:
            return correlate(results, matched[results.snapshot], **options)

        has_edges = np.ndim(options.get("shells", 0)) > 0
        if options.get("absolute") and options.get("reach") is None and not has_edges:  # all need the same reach
            rows = self.measure(measure, self.numbers[:1])
            options["reach"] = float(rows[0]["r"][-1] + rows[0]["r"][0])
            log.info("--reach %.4g (three median radii of the first snapshot)", options["reach"])
        combined = self.combined([*rows, *self.measure(measure, self.numbers[len(rows) :])])
        warn_if_singular(combined)
        return combined

    def _matched(self, tables: Sequence[Path]) -> Sequence[list[Path]]:
        """Give each snapshot its tables: those that were converted for it, or else the next ones in their order."""
        if not tables:
            return [[]] * len(self.numbers)
        sources = [_sources_of(run.known_origin) for run in self._runs()]
        if groups := _grouped_by_path(tables, sources):
            return groups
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


def _sources_of(origin: Origin | None) -> list[Path]:
    """Give the ends of the paths of a snapshot's converted tables. An empty path stands for one that is not known."""
    if origin is None:
        return [Path()]
    return [Path(source) for source in origin.sources or [origin.table or ""]]


def _grouped_by_path(tables: Sequence[Path], sources: list[list[Path]]) -> list[list[Path]] | None:
    """Recognise each snapshot's tables by the ends of their paths, or else by the ends of their folders' paths."""
    whole_paths = {table: Path(os.path.normpath(table.absolute())) for table in tables}
    for compared in (slice(None), slice(-1)):  # with and without the name of the file
        ends = [{source.parts[compared] for source in own} for own in sources]
        depth = max(len(end) for own in ends for end in own)
        groups = [[table for table in tables if whole_paths[table].parts[compared][-depth:] in own] for own in ends]
        is_none_shared = len({table for group in groups for table in group}) == sum(map(len, groups))
        are_all_found = list(map(len, groups)) == list(map(len, sources))
        if depth and is_none_shared and are_all_found:
            return [sorted(group) for group in groups]
    return None
