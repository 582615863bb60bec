"""From the snapshots that an adapter reads to a run folder of binary particles or grids, which avism.x can run too."""

import logging
import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import BinaryIO

import numpy as np

from ..adapters.simulation import Batch, PartType, Simulation
from ..config import Config
from ..folder import layout
from ..folder.conversion import Content, write_folder
from ..formats.records import frame_record
from ..formats.simulation import Facts
from ..model.errors import AvismError, reading
from ..model.grid import MAX_CELLS
from ..model.parameters import Method, Scales, Thresholds, unit_of_defaults
from ..readers.columns import as_float32
from ..runtime import memory
from . import contents as files
from . import resolution
from .census import Census
from .numbering import numbered, with_numbers

log = logging.getLogger("avism")

_SPILL = 0.05  # of the box: how far beyond a periodic face a code may leave a particle


def convert_simulations(
    simulations: list[Simulation],
    folder: Path,
    part_type: PartType,
    given: Facts,
    cells: int | None,
    method: Method,
    scales: Scales,
    overwrite: bool,
) -> Path:
    """`given` holds the user's options, which must agree with the data."""
    series = numbered([(each.path.name.removesuffix(".txt"), each.redshift, each) for each in simulations])
    first = next(iter(series.values()))
    _require_series(list(series.values()))
    with reading(first.path):
        _require_no_override(first, given)
        config = Config.of(float(f"{first.box:.8g}"), True, first.cosmology, Thresholds())
        config = with_numbers(replace(config, has_velocity=True, method=method), list(series)).checked()
    contents, unit = dict[str, Content](), unit_of_defaults(scales, config.hubble)
    if first.base_cells:
        cells = min(first.base_cells, MAX_CELLS) if cells is None else cells
        config = replace(config, kind="grid", coarse_size=(cells,) * 3, input_size=(cells,) * 3).checked()
        memory.require(44 * cells**3, f"a grid of {cells} cells a side", "give fewer --cells")
        config = resolution.with_scales(config, unit)
        if method != "avism":
            config = replace(config, smoothing=min(max(config.smoothing, 1.01 * config.box / cells), config.box / 8))
        contents |= {layout.grid(number): partial(_write_grid, each, cells) for number, each in series.items()}
    else:
        count = max(each.particles for each in series.values())
        config = resolution.for_particles(replace(config, most_particles=count), count, cells, unit)
        contents |= {
            layout.particles(number): partial(_write_particles, each, part_type) for number, each in series.items()
        }
    for number, each in series.items():
        log.info("snapshot %d: %s, %s at z = %.4g", number, each.path, each.code, each.redshift)
    contents[layout.CONFIG] = files.config_file(config)
    path = write_folder(folder, contents, overwrite, [file for each in simulations for file in each.files])
    what = "the gas" if first.base_cells else f"{first.particles} particles"
    log.info("%s in a periodic box of %.6g Mpc, on %d cells a side", what, config.box, config.coarse_size[0])
    return path


def _require_series(series: list[Simulation]) -> None:
    first = series[0]
    for index, other in enumerate(series[1:], 1):
        for name, own, wanted in [
            ("box in Mpc", other.box, first.box),
            ("h", other.cosmology.hubble, first.cosmology.hubble),
            ("Omega_m", other.cosmology.omega_matter, first.cosmology.omega_matter),
        ]:
            if not math.isclose(own, wanted, rel_tol=1e-4):
                raise AvismError(
                    f"{other.path}: its {name} is {own:.6g}, but that of {first.path} is {wanted:.6g}; "
                    "convert each into a folder of its own"
                )
        if other.redshift == (earlier := series[index - 1]).redshift:
            raise AvismError(f"{other.path}: has the same redshift as {earlier.path}; name only one of them")


def _require_no_override(simulation: Simulation, given: Facts) -> None:
    if given.box is not None or given.box_unit is not None:
        raise AvismError(f"the data state a box of {simulation.box:.6g} Mpc; leave --box and --length-unit out")
    for option, value, stated in [
        ("--hubble", given.hubble, simulation.cosmology.hubble),
        ("--omega-matter", given.omega_matter, simulation.cosmology.omega_matter),
    ]:
        if value is not None and not math.isclose(value, stated, rel_tol=0.01):
            raise AvismError(f"the data state {stated:g} where {option} gives {value:g}; leave the option out")


def _checked_batches(simulation: Simulation, part_type: PartType) -> Iterator[Batch]:
    """The batches, with positions from -L/2 to L/2. The snapshot as a whole is checked after the last."""
    census, box = Census(simulation, part_type), simulation.box
    with reading(simulation.path):
        for batch in simulation.batches():
            if len(batch.mass) == 0:
                continue
            for name, values in (("position", batch.position), ("velocity", batch.velocity), ("mass", batch.mass)):
                if not np.isfinite(values).all() or (name == "mass" and values.min() < 0):
                    raise AvismError(f"a {name} is not finite, or is out of range; copy the snapshot again")
            position = batch.position - (0 if simulation.centred else box / 2)
            if (reach := np.abs(position).max() / box) > 0.5 + _SPILL:
                raise AvismError(f"positions lie {reach:.3g} box sides from the centre; check the box in the header")
            position[position < -box / 2] += box
            position[position >= box / 2] -= box
            census.add(centred := batch._replace(position=position))
            yield centred
        census.conclude()


def _write_particles(simulation: Simulation, part_type: PartType, file: BinaryIO) -> None:
    """The seven records are laid out first, and each batch is then written into its place in every record."""
    count, written = simulation.particles, 0
    files.particle_header(count, max(simulation.redshift, 0.0))(file)
    file.flush()
    records = [frame_record(file, file.tell(), 4 * count)]
    while len(records) < 7:
        records.append(frame_record(file, records[-1].end, 4 * count))
    for batch in _checked_batches(simulation, part_type):
        columns = as_float32(np.vstack([batch.position, batch.velocity, batch.mass]), "a particle's value")
        if written + len(batch.mass) <= count:  # the census refuses a surplus
            for record, column in zip(records, columns, strict=True):
                record.write_from(file, 4 * written, np.ascontiguousarray(column))
        written += len(batch.mass)


def _write_grid(simulation: Simulation, cells: int, file: BinaryIO) -> None:
    """A cell's velocity is its momentum over its mass."""
    from ..gridding.overlap import add_cells  # which loads LLVM, as the conversion of particles does not

    sums = np.zeros((4, cells, cells, cells))
    for batch in _checked_batches(simulation, "gas"):
        amounts = np.vstack([batch.mass, batch.mass * batch.velocity])
        add_cells(sums, batch.position / simulation.box + 0.5, np.asarray(batch.width) / simulation.box, amounts)
    mass, *momenta = sums
    for momentum in momenta:
        np.divide(momentum, mass, out=momentum, where=mass > 0)
    mass /= mass.mean()
    mass -= 1
    files.grid_file(list(sums), max(simulation.redshift, 0.0))(file)
