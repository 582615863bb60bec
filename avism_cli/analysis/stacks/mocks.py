"""The same measurement on many snapshots of a folder, with their mean and covariance."""

import logging
import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ...folder.layout import output_folder, require_snapshots
from ...formats.tables.result import ResultTable
from ...model.errors import AvismError, Option
from ...outputs.output import Output
from ...outputs.results import FinishedRun
from ..catalogue.statistics import Binning, Sizes
from ..sources_of_run import known_origin
from ..time.series import require_one_run
from .averaging import average
from .correlation import correlate

log = logging.getLogger("avism")


@dataclass(frozen=True)
class Mocks:
    """`choose` applies the cuts to a snapshot. Only one snapshot's files are open at a time."""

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

    def __iter__(self) -> Iterator[FinishedRun]:
        for index, number in enumerate(self.numbers, 1):
            log.info("snapshot %d, which is %d of %d", number, index, len(self.numbers))
            yield self.choose(Output(self.folder, number))

    def mean(self, tables: Sequence[ResultTable]) -> ResultTable:
        table = average(tables)
        table.arrays["snapshots"] = np.array(self.numbers)
        return table

    def size_function(self, sizes: list[Sizes], binning: Binning) -> ResultTable:
        """The bins span the radii of all snapshots."""
        edges = binning.edges_for(sizes)
        return self.mean([each.binned(edges) for each in sizes])

    def correlate(self, tables: Sequence[Path], **options: Any) -> ResultTable:
        """With one table for each snapshot, or with none for the snapshots' own tracers."""
        rows: list[ResultTable] = []
        for results, table in zip(self, self._matched(tables), strict=True):
            rows.append(correlate(results, table, **options))
            if options.get("absolute") and options.get("reach") is None:
                options["reach"] = float(rows[0]["r"][-1] + rows[0]["r"][0])
                log.info("--reach %.4g (three median radii of the first snapshot)", options["reach"])
        return self.mean(rows)

    def _matched(self, tables: Sequence[Path]) -> Sequence[Path | None]:
        """A table is recognised by the end of the path that was converted, or else by the folders of that path.

        Others go to the snapshots in their order.
        """
        if not tables:
            return [None] * len(self.numbers)
        origins = (known_origin(Output(self.folder, number)) for number in self.numbers)
        sources = [Path((origin.source or origin.table or "") if origin else "") for origin in origins]
        places = [Path(os.path.normpath(table.absolute())) for table in tables]
        for own, others in [(sources, places), ([each.parent for each in sources], [each.parent for each in places])]:
            depth = max(len(each.parts) for each in own)
            by_end = {place.parts[-depth:]: table for place, table in zip(others, tables, strict=True)}
            ends = [each.parts for each in own]
            if len(by_end) == len(tables) and len(set(ends)) == len(ends) and set(ends) <= set(by_end):
                return [by_end[end] for end in ends]
        if len(tables) != len(self.numbers):
            raise AvismError(
                f"{len(tables)} tables do not match {len(self.numbers)} snapshots; name one table for each snapshot, "
                "or none for the run's own tracers"
            )
        names = [source.name for source in sources]
        for number, name, table in zip(self.numbers, names, tables, strict=True):
            if table.name != name and table.name in names:
                raise AvismError(f"{table}: is not the table of snapshot {number}, which was {name}; name that one")
        log.warning(
            "the tables are not those that were converted, so they go to the snapshots in the order given: %s",
            ", ".join(f"{number} takes {table}" for number, table in list(zip(self.numbers, tables, strict=True))[:12]),
        )
        return tables
