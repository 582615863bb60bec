"""Measuring what the analyses need of a level's map while it is in memory, for a run that writes no map."""

from pathlib import Path
from typing import Any

import numpy as np

from ..analysis.catalogue.cores import measure_cores
from ..analysis.catalogue.geometry import geometry_of
from ..model.catalogue import Found, LabelledLevel, Map, Provenance
from ..model.inputs import Fields
from ..outputs.results import RunInMemory
from ..outputs.shapes_file import PackedLabels, write_shapes
from ..runtime import threads
from ..runtime.progress import stage


class Shapes:
    def __init__(self) -> None:
        self._labels: dict[int, PackedLabels] = {}
        self._measured: dict[tuple[str, int], Any] = {}

    def add(self, found: LabelledLevel, fields: Fields) -> None:
        """Nothing is measured outside a survey's block, so those parts of the arrays are never given memory."""
        grid, number, (planes, rows, columns) = fields.grid, found.level.number, fields.part
        labels, delta = np.zeros(grid.shape, np.int32), np.zeros(grid.shape, np.float32)

        def fill(part: slice) -> None:
            labels[part, rows, columns] = found.labels[part][:, rows, columns]
            delta[part, rows, columns] = fields.density[part.start - planes.start : part.stop - planes.start] - 1

        with stage("shapes"):
            threads.each(fill, threads.spans(planes.stop, 2, planes.start))
            mask = None if fields.mask is None else np.zeros(grid.shape, bool)
            if mask is not None:
                mask[fields.part] = fields.mask
            context = Provenance({"settings": {"periodic": grid.periodic}}, mask)
            results = RunInMemory([Found(found.level, Map(labels.T, delta.T, np.empty(0)), None, context)])
            self._labels[number] = PackedLabels.of(labels)
            self._measured["geometry", number] = geometry_of(results, number)
            self._measured["cores", number] = measure_cores(results, number)

    def write(self, path: Path) -> None:
        write_shapes(path, self._labels, self._measured)
