"""From a simulation's snapshots to a run folder. It links to those that `avism run` reads itself."""

import logging
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal, NamedTuple, cast

from .. import adapters
from ..adapters.simulation import PartType, Simulation
from ..config import Config
from ..folder import layout
from ..folder.conversion import Content, require_room, write_folder
from ..formats.arguments import public
from ..formats.files import StrPath
from ..formats.hdf5 import is_hdf5_file
from ..formats.simulation import Facts
from ..formats.tables.opening import as_sources
from ..formats.units import LengthUnit, Unit, named_unit
from ..model.background import CRITICAL_DENSITY
from ..model.errors import AvismError, reading
from ..model.parameters import Cosmology, Method, Scales, Thresholds, unit_of_defaults
from ..readers.checks import ROUNDING
from ..readers.columns import as_float32
from ..readers.simulations.chunk import Chunk
from ..readers.simulations.finding import first_files, is_of_gadget_family, snapshots_in
from ..readers.simulations.names import chunk_path, split_chunk, standard_stem
from ..readers.simulations.series import USUAL_LENGTHS, fit_to_config, open_chunk, open_chunks
from . import contents as files
from . import resolution
from .adapted import convert_simulations
from .coverage import require_whole_box
from .numbering import numbered, with_numbers

log = logging.getLogger("avism")


_PART_TYPES = {"gas": 1, "dm": 2}
_SAMPLE = 2**16  # particles


@public(paths="table")
def convert_snapshot(
    paths: StrPath | Sequence[StrPath],
    folder: StrPath,
    *,
    part_type: Literal["dm", "gas"] = "dm",
    box: float | None = None,
    length_unit: LengthUnit | None = None,
    hubble: float | None = None,
    omega_matter: float | None = None,
    cells: int | None = None,
    method: Method = "avism",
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
    part_type : {"dm", "gas"}
        Whether to take the dark matter or the gas.
    box : float, optional
        The side of the box in the unit of the positions, where a header of Gadget's family lacks it or is wrong.
    length_unit : {"mpc", "mpc/h", "kpc", "kpc/h"}, optional
        The comoving unit of the positions, where such a header lacks it or is wrong.
    hubble : float, optional
        The Hubble constant in units of 100 km/s/Mpc. The default is the header's.
    omega_matter : float, optional
        The density of matter today. The default is the header's.
    cells : int, optional
        The number of cells along each side. The default is one cell per particle, or the base grid of a mesh.
    method : {"avism", "isotropic", "stable", "basins"}
        The method to write into the config.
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
    if part_type not in _PART_TYPES:
        raise AvismError(f"there is no part type {part_type!r}; choose dm or gas")
    kind = _PART_TYPES[part_type] - 1
    require_room(Path(folder), overwrite)
    sources = as_sources(paths)
    if simulations := _adapted(sources, part_type):
        given = Facts(hubble, omega_matter, None, box, named_unit(length_unit, "length") if length_unit else None)
        return convert_simulations(simulations, Path(folder), part_type, given, cells, method, scales, overwrite)

    firsts = [open_chunk(path, kind) for path in first_files(sources)]
    series = numbered([(split_chunk(each.path)[0], each.facts.redshift or 0, each) for each in firsts])
    chunks = {number: open_chunks(first, kind) for number, first in series.items()}
    number, first = next(iter(series.items()))
    count, filled = sum(chunk.count for chunk in chunks[number]), next(chunk for chunk in chunks[number] if chunk.count)

    with reading(first.path):
        config = _config(first, _sample(filled), count, Facts(hubble, omega_matter, None, box), length_unit)
    file_counts = {first.files or 1 for first in series.values()}
    config = replace(
        with_numbers(config, list(series)),
        files=file_counts.pop() if len(file_counts) == 1 else 0,
        part_type=kind + 1,
        most_particles=count,
        method=method,
        has_velocity="Velocities" in filled.datasets,
    )
    config = resolution.for_particles(config, count, cells, unit_of_defaults(scales, config.hubble))

    links, checked = {}, set()
    for number, first in series.items():
        with reading(first.path):
            length = fit_to_config(first, config)[0].length
            if (own_count := sum(chunk.count for chunk in chunks[number])) not in checked:
                require_whole_box(chunks[number], config.box / length, kind)
                checked.add(own_count)
        stem = f"{layout.SIMULATIONS[config.hdf5_reader]}/{standard_stem(config.hdf5_reader, number)}"
        suffix = ".hdf5" if is_hdf5_file(first.path) else ""
        for index in range(first.files or 1):
            chunked = (first.files or 1) > 1
            links[f"{stem}{f'.{index}' if chunked else ''}{suffix}"] = (
                chunk_path(first.path, index) if chunked else first.path
            )
        log.info("snapshot %d: %s, z = %.4g", number, first.path, first.facts.redshift)
    path = _write(Path(folder), config, links, overwrite)
    log.info("%d particles in a periodic box of %.6g Mpc, on %d cells a side", count, config.box, config.coarse_size[0])
    return path


def _adapted(sources: list[Any], part_type: PartType) -> list[Simulation]:
    """The snapshots that adapters read. There are none if the sources are in formats that `avism run` reads itself."""
    simulations, native = [], []
    found: dict[Path, tuple[adapters.Adapter, Path]] = {}
    for source in sources:
        if adapters.yt.is_data_set(source):
            with reading(Path(str(source))):
                simulations.append(adapters.yt.read_data_set(source, part_type))
        elif not isinstance(source, Path):
            raise AvismError(f"a snapshot is a path or a yt data set, not {type(source).__name__}")
        elif own := adapters.find(source) or _left_to_yt(source):
            found |= {path.resolve(): (adapter, path) for adapter, path in own}
        else:
            native.append(source)
    if native and (found or simulations):
        raise AvismError(f"{native[0]}: is missing, or not in the format of the other snapshots; convert it alone")
    for adapter, path in found.values():
        with reading(path):
            simulations.append(adapter.read(path, part_type))
    return simulations


def _left_to_yt(path: Path) -> list[tuple[adapters.Adapter, Path]]:
    """A file that only looks like one of Gadget's family stays with avism's reader, which names what is wrong."""
    if not path.exists() or (snapshots_in(path) if path.is_dir() else is_of_gadget_family(path)):
        return []
    return [(adapters.yt, path)] if adapters.yt.recognises(path) else []


class _Sample(NamedTuple):
    """What a sample of the particles shows, in the file's units."""

    reach: float  # of the positions; 0 for integers
    mass: float  # the mean; 0 if the file has none


def _sample(chunk: Chunk) -> _Sample:
    rows = slice(0, min(chunk.count, _SAMPLE))
    with reading(chunk.path), chunk.open() as datasets:
        position = datasets["Coordinates"][rows]
        mass = (
            as_float32(datasets["Masses"][rows], "Masses").mean(dtype=float)
            if "Masses" in datasets
            else chunk.particle_mass
        )
        return _Sample(
            0.0 if position.dtype.kind == "u" else float(as_float32(position, "Coordinates").max()), float(mass)
        )


def _config(first: Chunk, sample: _Sample, count: int, given: Facts, length_unit: str | None) -> Config:
    """The box and the universe, from the options or else the header."""
    names = ("box", "hubble", "omega_matter")
    pairs = [(getattr(given, name), getattr(first.facts, name)) for name in names]
    values = [stated if option is None else option for option, stated in pairs]
    options = ("--box, in the unit of the positions", "--hubble", "--omega-matter")
    if missing := [option for option, value in zip(options, values, strict=True) if value is None]:
        reach = f" (the positions reach {sample.reach:g})" if values[0] is None else ""
        raise AvismError(f"the header does not state all that is needed; give {' and '.join(missing)}{reach}")
    box, cosmology = values[0], Cosmology(*values[1:])
    Config.of(1, True, cosmology, Thresholds()).checked()
    if (
        not sample.reach <= 1.001 * box
        or box <= 0
        or (given.box and sample.reach and count <= _SAMPLE and sample.reach < 0.8 * box)
    ):
        raise AvismError(f"the positions reach {sample.reach:g}, but the box is {box:g}; give --box in their unit")

    overrides = False
    for name, (option, own) in zip(names, pairs, strict=True):
        if option is not None and own is not None and not math.isclose(option, own, rel_tol=ROUNDING):
            log.warning("--%s %g overrides the header's %g", name.replace("_", "-"), option, own)
            overrides |= name != "omega_matter"

    mass_unit = first.units.get("mass") or named_unit("1e10msun" if first.is_swift else "1e10msun/h", "mass")
    mass = sample.mass * mass_unit.factor(cosmology.hubble)

    def omega(unit: Unit) -> float:
        return count * mass / (box * unit.factor(cosmology.hubble)) ** 3 / (CRITICAL_DENSITY * cosmology.hubble**2)

    stated = first.units.get("length")
    unit = named_unit(length_unit, "length") if length_unit else stated or _length_by_mass(omega)
    if stated and not stated.agrees_with(unit):
        log.warning("--length-unit %s overrides the header's %s", unit.text, stated.text)
        overrides = True
    if mass and not 1e-4 < omega(unit) < 3:
        log.warning("the particles have Omega = %.3g, so the box or a unit may be wrong", omega(unit))
    elif mass:
        log.info("the particles have Omega = %.3g", omega(unit))
    else:
        log.warning("the file states no mass, so the particles share the box's matter equally")

    side = float(f"{box * unit.factor(cosmology.hubble):.8g}")
    return replace(
        Config.of(side, True, cosmology, Thresholds()),
        kind="hdf5",
        hdf5_reader="flamingo" if first.is_swift else "arepo",
        dark_matter_mass=float(f"{mass or cosmology.background_density * side**3 / count:.8g}"),
        length_unit=cast(LengthUnit, unit.text.lower()) if length_unit or not stated else "auto",
        override_header=overrides,
    )


def _length_by_mass(omega: Callable[[Unit], float]) -> Unit:
    """The usual units differ by 1e9 in the density that they give, so at most one of them fits."""
    for unit in (named_unit(name, "length") for name in USUAL_LENGTHS):
        if 1e-4 < omega(unit) < 3:
            log.info("the header states no unit of length; taking %s, which fits the particles' masses", unit.text)
            return unit
    raise AvismError("the header states no unit of length, and the masses fit no usual one; give --length-unit")


def _write(folder: Path, config: Config, links: dict[str, Path], overwrite: bool) -> Path:
    """Only links are ever replaced or removed, so no snapshot can be lost."""
    targets = {name: target.resolve() for name, target in links.items()}
    homes = {target.parent for target in targets.values()}
    stems = {split_chunk(Path(name))[0] for name in targets}
    place = layout.SIMULATIONS[config.hdf5_reader]
    present = {f"{place}/{path.name}": path for path in (folder / place).glob("*") if split_chunk(path)[0] in stems}
    for name, path in present.items():
        if not path.is_symlink() and (
            targets.get(name, path.resolve()) != path.resolve() or path.resolve().parent not in homes
        ):
            raise AvismError(f"{path}: is another snapshot, which is never replaced; choose another folder")
    contents: dict[str, Content] = {layout.CONFIG: files.config_file(config)}
    contents |= {name: target for name, target in targets.items() if name not in present or present[name].is_symlink()}
    # Another link of the same stem would be taken for one of the snapshot's chunks.
    in_the_way = [name for name, path in present.items() if path.is_symlink() and name not in contents]
    require_room(folder, overwrite, in_the_way)
    return write_folder(folder, contents, overwrite, targets.values(), in_the_way)
