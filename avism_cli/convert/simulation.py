"""From a simulation's snapshots to a run folder. It links to those that `avism run` reads itself."""

import logging
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..config.settings import Config
from ..formats.arguments import public
from ..formats.files import StrPath
from ..formats.metadata import Metadata
from ..formats.tables.opening import as_sources
from ..formats.units import LengthUnit, named_unit
from ..model.errors import AvismError, Option, reading
from ..model.grid import MAX_CELLS
from ..model.methods import Method
from ..model.parameters import DensityScheme, PartType, Scales
from ..snapshots import open_snapshots
from ..snapshots.snapshot import MATTER, OpenSnapshot, kind_of
from . import copying, linking, resolution
from .contents import require_room
from .resolution import Choices

log = logging.getLogger("avism")


@public(paths="table")
def convert_snapshot(
    paths: StrPath | Sequence[StrPath],
    folder: StrPath,
    *,
    part_type: PartType = "dm",
    box: float | None = None,
    length_unit: LengthUnit | None = None,
    hubble: float | None = None,
    omega_matter: float | None = None,
    cells: int | None = None,
    method: Method | None = None,
    density_scheme: DensityScheme | None = None,
    scales: Scales = "mpc",
    overwrite: bool = False,
) -> Path:
    """Prepare a run folder from a simulation's snapshots, as `avism convert snapshot` does.

    Snapshots of Gadget, Arepo, GIZMO and SWIFT are linked. All others are copied into binary particle files, or into
    binary grids for the gas of a mesh code.

    Parameters
    ----------
    paths : path, yt data set, or a list of them
        A snapshot, any one of its files, or a folder of snapshots.
    folder : path
        The run folder to write.
    part_type : {"dm", "gas", "matter"}
        Whether to take the dark matter, the gas, or every type of particle by its mass. All types are copied.
    box : float, optional
        The side of the box in the unit of the positions, where a header of Gadget's family lacks it or is wrong.
    length_unit : {"mpc", "mpc/h", "kpc", "kpc/h"}, optional
        The comoving unit of the positions, where such a header lacks it or is wrong.
    hubble : float, optional
        The Hubble constant in units of 100 km/s/Mpc. The default is the header's.
    omega_matter : float, optional
        The density of matter today. The default is the header's.
    cells : int, optional
        The number of cells along each side. The default follows the particles' spacing, or is a mesh's base grid.
    method : {"avism", "isotropic", "fortran"}, optional
        The default is "isotropic", whose voids do not show the grid. "avism" is the method of the AVISM paper, and
        "fortran" also repeats the errors of avism.x.
    density_scheme : {"sph", "gaussian", "tsc"}, optional
        How the tracers are put on the grid. The default is "sph", but "gaussian" for "isotropic" without velocities.
    scales : {"mpc", "mpc/h"}
        With "mpc/h", every default length and gradient is fixed in Mpc/h, at the value that it has for h = 0.678.
    overwrite : bool
        Replace the inputs of an existing run folder.

    Returns
    -------
    Path
        The config, for `run`.

    Examples
    --------
    >>> config = avism_cli.convert_snapshot(yt.load("output_00080"), "gas", part_type="gas", cells=256)
    """
    kind, choices = kind_of(part_type), Choices(method, density_scheme, cells, scales)
    require_room(Path(folder), overwrite)
    series = _numbered(open_snapshots(as_sources(paths), kind))
    first = next(iter(series.values()))
    way = linking if first.reader and kind != MATTER else copying
    given = Metadata(hubble, omega_matter, None, box, named_unit(length_unit, "length") if length_unit else None)
    with reading(first.path):
        if first.reader and way is copying:
            series, given = linking.completed(series, given), Metadata()
        config = way.config_for(list(series.values()), kind, given)
        config = _with_numbers(config, list(series))
    if first.base_cells:
        if density_scheme is not None:
            raise AvismError(
                f"the gas of a mesh code becomes a grid, which has no {Option('density-scheme')}; leave it out"
            )
        config = resolution.for_grid(config, cells or min(first.base_cells, MAX_CELLS), choices)
    else:
        config = choices.with_method(config, config.has_velocity)
        config = resolution.for_particles(config, config.most_particles, choices)
    for number, each in series.items():
        log.info("snapshot %d: %s, %s at z = %.4g", number, each.path, each.code, each.redshift)
    path = way.write(Path(folder), config, series, kind, overwrite)
    what = "the gas" if first.base_cells else f"{first.particles} particles"
    log.info("%s in a periodic box of %.6g Mpc, on %d cells a side", what, config.box, config.coarse_size[0])
    return path


def _numbered(snapshots: list[OpenSnapshot]) -> dict[int, OpenSnapshot]:
    """Give each snapshot its number in the run folder.

    The snapshots keep the numbers at the ends of their names, if these numbers are evenly spaced. Otherwise the
    snapshots are numbered by time.
    """
    by_name = {}
    for snapshot in snapshots:
        if ending := re.search(r"(?<![\d.])(\d{1,5})$", snapshot.name):
            by_name[int(ending[1])] = snapshot
    numbers = sorted(by_name)
    if len(numbers) == len(snapshots) and len(set(np.diff(numbers))) <= 1:
        return {number: by_name[number] for number in numbers}
    if len(snapshots) > 1:
        log.info("the names hold no evenly spaced numbers, so the snapshots are numbered from 1 by time")
    return dict(enumerate(sorted(snapshots, key=lambda snapshot: -snapshot.redshift), 1))


def _with_numbers(config: Config, numbers: list[int]) -> Config:
    return replace(config, first=numbers[0], last=numbers[-1], every=numbers[1] - numbers[0] if numbers[1:] else 1)
