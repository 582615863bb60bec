"""Going back from results to what they were made from."""

from dataclasses import fields

import numpy as np

from ..config import Config
from ..model.catalogue import Context
from ..model.errors import AvismError, reading
from ..model.inputs import Particles, Snapshot
from ..outputs.output import Output
from ..outputs.provenance import provenance
from ..outputs.results import Results, uncut
from ..outputs.staging import file_name
from ..readers import Share, open_snapshot


def config_of(results: Results) -> Config:
    known = {name: tuple(value) if isinstance(value, list) else value for name, value in results.settings.items()}
    if not known:
        raise AvismError(
            f"{results.name}: its settings are not known; put its config in config/voids.dat beside its folder"
        )
    return Config(**{field.name: known[field.name] for field in fields(Config) if field.name in known})  # type: ignore[arg-type]


def input_of(results: Results, unchanged: bool = True) -> Snapshot:
    """If `unchanged`, it must be shown to be the very input of the run."""
    results = uncut(results)
    if not isinstance(results, Output):
        if (load := getattr(results, "context", Context({}, None)).load) is None:
            raise AvismError("these results do not know their input; use those that a find_voids function returns")
        return load()
    if results.inputs == {}:
        raise AvismError(f"{results.name}: was saved from memory without its input; do this before saving")
    config = config_of(results)
    source = open_snapshot(config, results.run_folder, results.snapshot)
    now = provenance(config, source.files, results.run_folder)["inputs"]
    facts = ("bytes", "modified_ns") if unchanged else ("bytes",)
    for name, then in (results.inputs or {}).items():
        if any(now.get(name, {}).get(fact) != then.get(fact) for fact in facts):
            raise AvismError(f"{results.run_folder / name}: has changed since the run; run the snapshot again")
    return source.load(Share())


def randoms_of(results: Results) -> Particles | None:
    """Those of a run under a mask; None if its input was a grid."""
    results = uncut(results)
    if isinstance(results, Output) and (path := results.folder / file_name("randoms", results.snapshot)).exists():
        with reading(path):
            columns = np.load(path)
        return Particles(columns[:3], None, columns[3])
    return None if config_of(results).has_mesh else input_of(results, unchanged=False).randoms
