"""The adapters' snapshots and halo catalogues as tables, so that they are read as any catalogue is."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..formats.simulation import Facts
from ..formats.tables import Table
from ..formats.tables.arrays import Stored, as_columns, stated
from ..formats.tables.opening import TableFile
from ..formats.units import named_unit
from ..model.errors import AvismError, reading
from ..runtime import memory
from . import abacus, find, yt
from .simulation import Simulation

log = logging.getLogger("avism")


def with_adapters(sources: list[Any], named_columns: bool) -> list[Any]:
    """The sources, with tables in the place of those that an adapter reads. A snapshot gives its dark matter."""
    tables: list[Any] = []
    seen: set[Path] = set()
    for source in sources:
        if yt.is_data_set(source):
            tables.append(_table_of(yt.read_data_set(source, "dm")))
        elif not isinstance(source, Path):
            tables.append(abacus.table_in_memory(source, named_columns) or source)
        elif haloes := abacus.halo_tables(source):
            tables += haloes
        elif not (found := find(source)):
            tables.append(source)
        elif len(found) > 1:
            raise AvismError(f"{source}: holds {len(found)} snapshots; name one of them, such as {found[0][1]}")
        elif (path := found[0][1]).resolve() not in seen:  # several files can stand for one snapshot
            seen.add(path.resolve())
            with reading(path):
                tables.append(_table_of(found[0][0].read(path, "dm")))
    return tables


def _table_of(simulation: Simulation) -> TableFile:
    log.info("%s: %d dark matter particles of %s", simulation.path, simulation.particles, simulation.code)
    return TableFile(simulation.path, partial(_opened, simulation), simulation.centred)


@contextmanager
def _opened(simulation: Simulation) -> Iterator[Table]:
    memory.require(250 * simulation.particles, "this snapshot as a table", "give a table with some of its particles")
    columns = np.hstack([np.vstack([each.position, each.velocity, each.mass]) for each in simulation.batches()]).T
    simulation.require_all(len(columns))
    parts = [
        ("position", columns[:, :3], "Mpc"),
        ("velocity", columns[:, 3:6], "km/s"),
        ("mass", columns[:, 6], "Msun"),
    ]
    arrays = [Stored(name, values.shape, values.__getitem__, stated(unit), "", True) for name, values, unit in parts]
    cosmology, mpc = simulation.cosmology, named_unit("mpc", "length")
    facts = Facts(cosmology.hubble, cosmology.omega_matter, simulation.redshift, simulation.box, mpc)
    yield Table(as_columns(arrays, {}), facts=facts)
