"""From a simulation's snapshots to a run folder. It links to those that `avism run` reads itself."""

import logging
import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple, cast

import numpy as np

from ..model.cosmology import CRITICAL_DENSITY
from ..model.errors import AvismError, Option, Unstated, reading
from ..model.grid import MAX_CELLS
from ..model.parameters import Cosmology, DensityScheme, Method, PartType, Scales
from ..model.units import LengthUnit, Unit, named_unit, public
from ..runfolder import contents as files
from ..runfolder import layout
from ..runfolder.config import Config
from ..runfolder.contents import Content, require_room, write_folder
from ..runfolder.linked import fit_to_config, standard_stem
from ..sources.files import StrPath
from ..sources.hdf5 import is_hdf5_file
from ..sources.metadata import Metadata, hold_against_file
from ..sources.records import as_float32
from ..sources.snapshots import open_snapshots
from ..sources.snapshots.gadget_files import USUAL_LENGTHS, split_chunk
from ..sources.snapshots.snapshot import DARK_MATTER, MATTER, OpenSnapshot, Part, kind_of
from ..sources.tables.opening import as_sources
from . import resolution
from .copying import config_for_copies, require_whole_box, write_copies
from .resolution import Choices

log = logging.getLogger("avism")


_SAMPLE = 2**16  # particles


def _config_for_links(series: Sequence[OpenSnapshot], kind: int, given: Metadata) -> Config:
    """Make the settings that tell a run how to read the snapshots. `given` holds the user's options."""
    first, file_counts = series[0], {len(each.links) for each in series}
    return replace(
        _config(first, _sample(first.parts[0]), given),
        files=file_counts.pop() if len(file_counts) == 1 else 0,
        part_type=kind + 1,
        most_particles=first.particles,
        has_velocity=first.parts[0].has_velocity,
    )


def _completed(series: dict[int, OpenSnapshot], given: Metadata) -> dict[int, OpenSnapshot]:
    """Give the snapshots with all that their headers lack, as a run would take them."""
    config, result = _config_for_links(list(series.values()), DARK_MATTER, given), {}
    for number, snapshot in series.items():
        if not all(part.has_velocity for part in snapshot.parts):
            raise AvismError(f"some particles have no velocities; take one {Option('part-type')}")
        fitted = fit_to_config(snapshot, config)[0]
        result[number] = replace(fitted, metadata=replace(fitted.metadata, omega_matter=config.omega_matter))
    return result


def _link(folder: Path, config: Config, series: dict[int, OpenSnapshot], overwrite: bool) -> Path:
    links, checked = {}, set()
    for number, snapshot in series.items():
        completed = fit_to_config(snapshot, config)[0]
        if snapshot.particles not in checked:
            with reading(snapshot.path):
                require_whole_box(completed)
            checked.add(snapshot.particles)
        stem = f"{layout.SIMULATIONS[config.hdf5_reader]}/{standard_stem(config.hdf5_reader, number)}"
        suffix = ".hdf5" if is_hdf5_file(snapshot.path) else ""
        for index, file in enumerate(snapshot.links):
            links[f"{stem}.{index}{suffix}" if len(snapshot.links) > 1 else f"{stem}{suffix}"] = file
    return _write_links(folder, config, links, overwrite)


class _Sample(NamedTuple):
    """What a sample of the particles shows, in the file's units."""

    reach: float  # of the positions; 0 for integers
    mass: float  # the mean; 0 if the file has none


def _sample(part: Part) -> _Sample:
    rows = slice(0, min(part.particles, _SAMPLE))
    with reading(part.path), part.open() as (block,):
        position = block.position[rows]
        reach = 0.0 if position.dtype.kind == "u" else float(as_float32(position, "Coordinates").max())
        if isinstance(block.mass, float):
            return _Sample(reach, block.mass)
        return _Sample(reach, float(as_float32(block.mass[rows], "Masses").mean(dtype=float)))


def _config(first: OpenSnapshot, sample: _Sample, given: Metadata) -> Config:
    """Make the config with the box and the universe, from the options or else from the header."""
    box, cosmology = _box_and_cosmology(first, sample, given)
    header, count = first.metadata, first.particles
    mass = sample.mass * first.units.mass.factor(cosmology.hubble)

    def omega(unit: Unit) -> float:
        return count * mass / (box * unit.factor(cosmology.hubble)) ** 3 / (CRITICAL_DENSITY * cosmology.hubble**2)

    def overrides(what: str, option: str, own: object, stated: object) -> bool:
        difference = hold_against_file(what, own, stated, Option(option), may_differ=True)
        if difference:
            log.warning("%s; the option overrides the file", difference)
        return bool(difference)

    overrides("Omega_m", "omega-matter", given.omega_matter, header.omega_matter)  # a run takes this from the config
    overridden = [
        overrides("the box", "box", given.box, header.box),
        overrides("h", "hubble", given.hubble, header.hubble),
        overrides("the unit of length", "length-unit", given.box_unit, first.units.length),
    ]
    unit = given.box_unit or first.units.length or _length_by_mass(omega)
    if len({part.kind for part in first.parts}) > 1:
        log.debug("the kinds of particle are weighed while they are copied")
    elif mass and not 1e-4 < omega(unit) < 3:
        raise AvismError(
            f"the particles have Omega = {omega(unit):.3g}, so the box or a unit is wrong; correct them with "
            f"{Option('box')} or {Option('length-unit')}"
        )
    elif mass:
        log.info("the particles have Omega = %.3g", omega(unit))
    else:
        log.info("the file states no mass, so the particles share the box's matter equally")
    side = float(f"{box * unit.factor(cosmology.hubble):.8g}")
    return replace(
        Config.of(side, True, cosmology),
        kind="hdf5",
        hdf5_reader=cast(Any, first.reader),
        dark_matter_mass=float(f"{mass or cosmology.background_density * side**3 / count:.8g}"),
        length_unit=cast(LengthUnit, unit.text.lower()) if given.box_unit or not first.units.length else "auto",
        override_header=any(overridden),
    )


def _box_and_cosmology(first: OpenSnapshot, sample: _Sample, given: Metadata) -> tuple[float, Cosmology]:
    """Give the side of the box in the unit of the positions, and the cosmology."""
    header = first.metadata
    box = header.box if given.box is None else given.box
    hubble = header.hubble if given.hubble is None else given.hubble
    omega_matter = header.omega_matter if given.omega_matter is None else given.omega_matter
    if box is None or hubble is None or omega_matter is None:
        options = {"box": box, "hubble": hubble, "omega-matter": omega_matter}
        remark = f". The box is in the unit of the positions, which reach {sample.reach:g}" if box is None else ""
        raise Unstated([option for option, value in options.items() if value is None], remark)
    cosmology = Cosmology(hubble, omega_matter)
    Config.of(1, True, cosmology).checked()
    holds_all = box > 0 and sample.reach <= 1.001 * box
    is_too_large = given.box and first.particles <= _SAMPLE and 0 < sample.reach < 0.8 * box
    if not holds_all or is_too_large:
        raise AvismError(
            f"the positions reach {sample.reach:g}, but the box is {box:g}; give {Option('box')} in their unit"
        )
    return box, cosmology


def _length_by_mass(omega: Callable[[Unit], float]) -> Unit:
    """Choose the unit of length that fits the masses.

    The usual units differ by 1e9 in the density that they give, so at most one of them fits.
    """
    for unit in (named_unit(name, "length") for name in USUAL_LENGTHS):
        if 1e-4 < omega(unit) < 3:
            log.info("the header states no unit of length; taking %s, which fits the particles' masses", unit.text)
            return unit
    raise AvismError(
        f"the header states no unit of length, and the masses fit no usual one; give {Option('length-unit')}"
    )


def _write_links(folder: Path, config: Config, links: dict[str, Path], overwrite: bool) -> Path:
    """Write the config and the links. Only links are ever replaced or removed, so no snapshot can be lost."""
    targets = {name: target.resolve() for name, target in links.items()}
    homes = {target.parent for target in targets.values()}
    stems = {split_chunk(Path(name))[0] for name in targets}
    place = layout.SIMULATIONS[config.hdf5_reader]
    present = {f"{place}/{path.name}": path for path in (folder / place).glob("*") if split_chunk(path)[0] in stems}
    for name, path in present.items():
        is_ours = targets.get(name, path.resolve()) == path.resolve() and path.resolve().parent in homes
        if not (path.is_symlink() or is_ours):
            raise AvismError(f"{path}: is another snapshot, which is never replaced; choose another folder")
    contents: dict[str, Content] = {layout.CONFIG: files.config_file(config)}
    contents |= {name: target for name, target in targets.items() if name not in present or present[name].is_symlink()}
    # Another link of the same stem would be taken for one of the snapshot's chunks.
    in_the_way = [name for name, path in present.items() if path.is_symlink() and name not in contents]
    require_room(folder, overwrite, in_the_way)
    return write_folder(folder, contents, overwrite, targets.values(), in_the_way)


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
    levels: int = 1,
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
    levels : int
        The number of grids. Each has twice as many cells along a side as the one before, and holds its sub-voids.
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
    kind, choices = kind_of(part_type), Choices(method, density_scheme, cells, scales, levels=levels)
    require_room(Path(folder), overwrite)
    series = _numbered(open_snapshots(as_sources(paths), kind))
    first = next(iter(series.values()))
    is_linked = bool(first.reader) and kind != MATTER
    given = Metadata(hubble, omega_matter, None, box, named_unit(length_unit, "length") if length_unit else None)
    with reading(first.path):
        if first.reader and not is_linked:
            series, given = _completed(series, given), Metadata()
        config = (_config_for_links if is_linked else config_for_copies)(list(series.values()), kind, given)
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
    if is_linked:
        path = _link(Path(folder), config, series, overwrite)
    else:
        path = write_copies(Path(folder), config, series, kind, overwrite)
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
