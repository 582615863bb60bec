"""Starting a run from the fields in an earlier run's map, if that had the same inputs and the same gridding."""

from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .. import __version__
from ..model.errors import AvismError
from ..model.grid import Array, refine
from ..model.inputs import Fields, Source
from ..runfolder.binary import read_mask
from ..runfolder.config import Config
from ..runfolder.layout import MASK, output_name, written_in
from ..runfolder.listings import read_levels
from ..runfolder.maps import exact_density, read_maps
from ..runfolder.record import is_finished, read_record, settings_of
from ..runtime import threads
from .plan import Plan

# These settings have no effect on the fields. That of the method is told by its rules.
_OF_FINDER = {
    *("centre_threshold", "edge_threshold", "gradient_threshold", "divergence_threshold"),
    *("min_radius", "min_parent_radius", "smoothing", "method", "write_cubes", "map_records", "no_map"),
}


def describe_fields(fields: Fields) -> dict[str, Any]:
    """Give what a record must keep of one level's fields, beside the map."""
    return {
        "mean_density": float(fields.mean_density),
        "corner": list(fields.corner),
        "shape": list(fields.density.shape),
        "divergence_outside": float(fields.divergence_outside),
    }


class StoredFields(NamedTuple):
    folder: Path
    number: int
    record: dict[str, Any]

    @classmethod
    def find(cls, plan: Plan, number: int, made_from: dict[str, Any]) -> "StoredFields | None":
        """Look in the output folder, in the folders beside it, and in those of the run folder.

        A run that only repeats another grids anew.
        """
        name = output_name("record", number)
        places = [plan.folder, *([plan.output.parent] if plan.output.parent != plan.folder else [])]
        others = sorted(path.parent for place in places for path in place.glob(f"*/{name}"))
        for folder in dict.fromkeys([plan.output, *others]):
            with suppress(AvismError, OSError):
                record = read_record(folder, number)
                if not _has_fields_for(record, folder, plan):
                    continue
                changed = max((folder / output_name(kind, number)).stat().st_mtime_ns for kind in ("map", "digits"))
                is_untouched = changed <= (folder / name).stat().st_mtime_ns
                if is_untouched and is_finished(
                    folder, number, made_from | {"settings": record["settings"]}, plan.folder
                ):
                    return cls(folder, number, record)
        return None

    def load(self, config: Config, source: Source, run_folder: Path) -> list[Fields]:
        """Read the fields of every level, as the gridding gave them."""
        levels = read_levels(self.folder / output_name("voids", self.number))
        maps = read_maps(self.folder / output_name("map", self.number), levels)
        mask = read_mask(run_folder / MASK, config.grids[0].cells) if config.survey else None
        fields = []
        with (self.folder / output_name("digits", self.number)).open("rb") as digits:
            for grid, stored, kept in zip(config.grids, maps, self.record["fields"], strict=True):
                corner, outside = tuple(kept["corner"]), kept["divergence_outside"]
                part = tuple(slice(first, first + size) for first, size in zip(corner, kept["shape"], strict=True))
                own = None if mask is None else np.ascontiguousarray(refine(mask, grid.cells // len(mask))[part])
                density = exact_density(stored.delta.T[part], own, digits)
                divergence = _copied(stored.divergence.T[part])
                fields.append(
                    Fields(grid, density, divergence, kept["mean_density"], source.redshift, own, corner, outside)
                )
        return fields


def _has_fields_for(record: dict[str, Any], folder: Path, plan: Plan) -> bool:
    if "fields" not in record or record["version"] != __version__:
        return False
    if (written_in(folder.resolve()) / record["run_folder"]).resolve() != plan.folder.resolve():
        return False
    settings = settings_of(plan.config)
    differing = {name for name, value in settings.items() if record["settings"].get(name) != value}
    has_same_rules = Config.of_settings(record["settings"]).rules.avism_x == plan.config.rules.avism_x
    return bool(differing) and differing <= _OF_FINDER and has_same_rules


def _copied(field: Array) -> Array:
    copy = np.empty(field.shape, np.float32)
    threads.each(lambda part: np.copyto(copy[part], field[part]), threads.slabs(len(field)))
    return copy
