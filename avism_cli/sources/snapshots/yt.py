"""RAMSES, Enzo, Nyx, ART, Tipsy and the other codes that yt reads."""

import logging
import re
import struct
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from ...model.errors import AvismError, Option, import_extra, library_errors
from ...model.grid import Array
from ..files import file_start
from ..metadata import Metadata
from .snapshot import DARK_MATTER, GAS, MATTER, MPC, Block, OpenSnapshot, kind_name, one_pass

_DARK_MATTER_TYPES = ("DM", "DarkMatter", "darkmatter", "dark_matter", "dark", "N-BODY", "PartType1", "Halo", "io")
_ENZO_DARK_MATTER = (1, 4)  # the particle types; the second forces refinement
_TIPSY_PARAMETERS = ("bComove", "dKpcUnit", "dMsolUnit", "dHubble0", "dOmega0", "dLambda")


def find(path: Path) -> list[Path]:
    """List the outputs that can be told from their names or first bytes. `recognises` asks yt about any other."""
    if own := _output_at(path):
        return [own]
    for pattern in ("*", "*/*") if path.is_dir() else ():
        if found := [output for each in sorted(path.glob(pattern)) if (output := _output_at(each))]:
            return list(dict.fromkeys(found))
    return []


def recognises(path: Path) -> bool:
    """Say whether yt, if it is installed, knows the format."""
    if find_spec("yt") is None:
        return False
    with _quiet_yt() as yt:
        from yt.frontends import _all  # noqa: F401, since asking for this name registers every format

        types = yt.utilities.object_registries.output_type_registry.values()
        # A file of Gadget's that our reader has not recognised is damaged, and yt would assume its units.
        return any(each._is_valid(str(path.absolute())) for each in types if each.__name__ != "GadgetDataset")


def is_data_set(source: object) -> bool:
    return hasattr(source, "all_data") and hasattr(source, "cosmological_simulation")


def read(path: Path, kind: int) -> OpenSnapshot:
    """Open a snapshot. The data set is loaded anew for each pass, so that a series keeps only one index in memory."""
    if re.search(r"[][?!*]", str(path.absolute())):
        raise AvismError("yt takes the characters [ ] ? ! * in a path for a pattern; rename the file or its folder")
    return _snapshot(lambda yt: yt.load(str(path.absolute()), **_tipsy_types(path)), path, kind)


def kinds(path: Path) -> list[int]:
    raise AvismError(f"the kinds of matter cannot be joined for a code that yt reads; give {Option('part-type', 'dm')}")


def read_data_set(data_set: Any, kind: int) -> OpenSnapshot:
    if kind == MATTER:
        kinds(Path())
    return _snapshot(lambda yt: data_set, Path(str(data_set.parameter_filename)), kind)


def _output_at(path: Path) -> Path | None:
    """Find the path that yt opens, if this is the folder or the main file of an output."""
    if path.is_dir():
        if (path / "Header").is_file() and (path / "Level_0").is_dir():  # AMReX
            return path
        numbered = re.fullmatch(r"output_(\d{5})", path.resolve().name)  # RAMSES
        return path / f"info_{numbered[1]}.txt" if numbered and (path / f"info_{numbered[1]}.txt").is_file() else None
    if not path.is_file():
        return None
    if re.fullmatch(r"\.(hierarchy|boundary|cpu\d+)", path.suffix) and path.with_suffix(".hierarchy").is_file():  # Enzo
        return path.with_suffix("")
    if re.fullmatch(r"[a-z]+_\d{5}\.out\d{5}", path.name):  # one domain of RAMSES
        return _output_at(path.parent)
    is_ramses = re.fullmatch(r"info_\d{5}\.txt", path.name) and file_start(path, 4) == b"ncpu"
    is_enzo = Path(f"{path}.hierarchy").is_file() or path.suffix == ".block_list"
    return path if is_ramses or is_enzo or path.suffix == ".art" or _is_tipsy(path) else None


def _is_tipsy(path: Path) -> bool:
    start = file_start(path, 28).ljust(28)
    for order in "<>":
        _, total, dimensions, *counts = struct.unpack(f"{order}d5i", start)
        if dimensions == 3 and min(counts) >= 0 and 0 < total == sum(counts):
            return True
    return False


def _tipsy_types(path: Path) -> dict[str, Any]:
    """Give the arguments that yt needs for a Tipsy file whose .param file asks for double precision."""
    text = "\n".join(file.read_text("latin-1") for file in path.parent.glob("*.param")) if _is_tipsy(path) else ""
    switches = {"Coordinates": "bDoublePos", "Velocities": "bDoubleVel"}
    types = {field: "d" for field, name in switches.items() if re.search(rf"^\s*{name}\s*=\s*1", text, re.M)}
    return {"field_dtypes": types} if types else {}


@contextmanager
def _quiet_yt() -> Iterator[Any]:
    """Give yt without its log, its progress bars and its warnings."""
    yt, logger = import_extra("yt", "yt"), logging.getLogger("yt")
    level, suppressed = logger.level, yt.config.ytcfg["yt", "suppress_stream_logging"]
    logger.setLevel(logging.CRITICAL)
    yt.config.ytcfg["yt", "suppress_stream_logging"] = True
    try:
        with warnings.catch_warnings(), library_errors("yt"):
            warnings.simplefilter("ignore")
            yield yt
    finally:
        logger.setLevel(level)
        yt.config.ytcfg["yt", "suppress_stream_logging"] = suppressed


def _snapshot(load: Callable[[Any], Any], path: Path, kind: int) -> OpenSnapshot:
    with _quiet_yt() as yt:
        reader = _DataSetReader(load(yt), kind)
        count = 0 if reader.has_cells else sum(len(reader.masses(chunk)) for chunk in reader.chunks())
    if not reader.has_cells and count == 0:
        raise AvismError(f"this {reader.code} output has no {kind_name(kind)}; check {Option('part-type')}")

    def blocks() -> Iterator[Block]:
        with _quiet_yt() as yt:
            again = _DataSetReader(load(yt), kind)
            yield from map(again.block, again.chunks())

    data_set = reader.data_set
    hubble, omega_matter = float(data_set.hubble_constant), float(data_set.omega_matter)
    return OpenSnapshot(
        code=reader.code,
        path=path,
        name=path.name.removesuffix(".txt"),
        files=[path],
        metadata=Metadata(hubble, omega_matter, float(data_set.current_redshift), reader.box, MPC),
        parts=one_pass(path, count, blocks),
        centred=reader.centred,
        base_cells=int(data_set.domain_dimensions[0]) if reader.has_cells else 0,
    )


class _DataSetReader:
    """The dark matter or the gas of one data set, in avism's units."""

    def __init__(self, data_set: Any, kind: int) -> None:
        self.data_set = data_set
        self.code = type(data_set).__name__.removesuffix("Dataset")
        self._require_cosmological_cube()
        self._to_mpc = float(data_set.length_unit.to("Mpc")) * (1 + float(data_set.current_redshift))
        left, right = (edge.to_value("code_length") for edge in (data_set.domain_left_edge, data_set.domain_right_edge))
        self.box = float(right[0] - left[0]) * self._to_mpc
        self.centred = bool(np.allclose(left, -right))
        self._corner = np.zeros(3) if self.centred else left
        fields = set(data_set.derived_field_list)
        names = _DARK_MATTER_TYPES if kind == DARK_MATTER else getattr(data_set, "_sph_ptypes", ())
        self._type = next((name for name in names if (name, "particle_mass") in fields), None)
        self.has_cells = kind == GAS and not names and bool({("gas", "density"), ("boxlib", "xmom")} & fields)
        if self._type is None and not self.has_cells:
            raise AvismError(f"this {self.code} output has no {kind_name(kind)}; check {Option('part-type')}")
        self._fields, self._corrections = fields, self._tipsy_corrections()
        self._with_stars = self._type == "io" and self._has_unnamed_stars()

    def chunks(self) -> Iterator[Any]:
        return iter(self.data_set.all_data().chunks([], "io"))

    def masses(self, chunk: Any) -> Array:
        return self._in(chunk[self._type, "particle_mass"], "Msun")[self._wanted(chunk)]

    def block(self, chunk: Any) -> Block:
        if self.has_cells:
            return self._cells(chunk)
        wanted = self._wanted(chunk)
        position = self._position([chunk[self._type, f"particle_position_{axis}"] for axis in "xyz"])
        name = "particle_{}vel" if (self._type, "particle_xvel") in self._fields else "particle_velocity_{}"  # for Nyx
        try:
            velocity = np.array([self._in(chunk[self._type, name.format(axis)], "km/s") for axis in "xyz"])
        except TypeError as error:
            if self.code != "DarkMatterART":
                raise
            raise AvismError(
                f"this version of yt fails on the velocities of N-body ART ({error}); save the positions as a table, "
                "and use `avism convert particles`"
            ) from None
        mass = self.masses(chunk)
        return Block(len(mass), position[:, wanted].T, velocity[:, wanted].T, mass)

    def _cells(self, chunk: Any) -> Block:
        position = self._position([chunk["index", axis] for axis in "xyz"])
        widths = np.array([chunk["index", f"d{axis}"].to_value("code_length") for axis in "xyz"]) * self._to_mpc
        if not np.allclose(widths, widths[0], rtol=1e-6, atol=0):
            raise AvismError("its cells are not cubes; resample the gas to a cubic grid, and use `avism convert grid`")
        if self.code == "Nyx":
            density = chunk["boxlib", "density"].d
            velocity = np.array([chunk["boxlib", f"{axis}mom"].d / density for axis in "xyz"])
        else:
            density = chunk["gas", "density"].to_value("Msun/Mpc**3") / (1 + float(self.data_set.current_redshift)) ** 3
            velocity = np.array([chunk["gas", f"velocity_{axis}"].to_value("km/s") for axis in "xyz"])
        return Block(len(density), position.T, velocity.T, density * widths[0] ** 3, widths[0])

    def _position(self, coordinates: list[Any]) -> Array:
        return (np.array([each.to_value("code_length") for each in coordinates]) - self._corner[:, None]) * self._to_mpc

    def _in(self, values: Any, unit: str) -> Array:
        """Nyx writes Msun and peculiar km/s, but yt gives its fields no units, or units with a wrong power of a."""
        return np.asarray(values.d if self.code == "Nyx" else values.to_value(unit), float) * self._corrections[unit]

    def _tipsy_corrections(self) -> dict[str, float]:
        """Give the factors that correct yt's units.

        yt takes the box's critical mass for the unit of mass, whatever the .param file says. And G is 1.
        """
        ratio = 1.0
        if self.code == "Tipsy" and not self.data_set._cosmology_parameters:
            ratio = self.data_set.parameters["dMsolUnit"] / float(self.data_set.mass_unit.to("Msun"))
        ratio = 1.0 if abs(ratio - 1) < 0.01 else ratio
        return {"Msun": ratio, "km/s": ratio**0.5}

    def _has_unnamed_stars(self) -> bool:
        """Before 2017, RAMSES did not name its particles' fields. With stars, the first extra one is the birth time."""
        if self.code != "RAMSES" or ("io", "particle_extra_field_1") not in self.data_set.field_list:
            return False
        handlers = (each for domain in self.data_set.index.domains for each in domain.particle_handlers)
        return any(each.header.get("nstar_tot", 0) > 0 for each in handlers)

    def _wanted(self, chunk: Any) -> Any:
        """Enzo and older versions of RAMSES keep stars among the dark matter."""
        if self._type == "io" and ("io", "particle_type") in self._fields and self.code == "Enzo":
            return np.isin(chunk["io", "particle_type"].d, _ENZO_DARK_MATTER)
        if self._type == "io" and ("io", "particle_birth_time") in self.data_set.field_list:
            return chunk["io", "particle_birth_time"].d == 0
        if self._type == "io" and ("io", "conformal_birth_time") in self.data_set.field_list:
            return chunk["io", "conformal_birth_time"].d == 0
        return chunk["io", "particle_extra_field_1"].d == 0 if self._with_stars else slice(None)

    def _require_cosmological_cube(self) -> None:
        data_set, parameters = self.data_set, self.data_set.parameters
        missing = [name for name in _TIPSY_PARAMETERS if name not in parameters]
        if self.code == "Tipsy" and missing and not data_set._cosmology_parameters:
            raise AvismError(f"a Tipsy file states no units; put one .param file beside it, with {', '.join(missing)}")
        if data_set.dimensionality != 3:
            raise AvismError(f"this {self.code} output has {data_set.dimensionality} dimensions; voids need three")
        if not data_set.cosmological_simulation:
            raise AvismError(f"this {self.code} output is not cosmological; voids need a comoving box")
        data_set.index  # noqa: B018, since particle codes learn their domain only with the index
        sides = data_set.domain_width.d
        if not np.allclose(sides, sides[0], rtol=1e-4):
            shape = " x ".join(f"{side:g}" for side in sides)
            raise AvismError(f"the box is {shape}, and avism needs a cube; save a table for `avism convert particles`")
