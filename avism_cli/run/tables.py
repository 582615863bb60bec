"""Placing a user's table or snapshot in a finished run's box. It is read as the run's converter would read it."""

import logging
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..catalogues.box import BoxReader, BoxTable, ColumnChoice, TableOptions, read_names
from ..catalogues.finders import Preset
from ..catalogues.galaxies import read_velocities
from ..catalogues.placement import Placement
from ..catalogues.sources import SnapshotReading, catalogue_files
from ..catalogues.weights import Weighting
from ..config.settings import Config
from ..formats.metadata import OF_FINISHED_BOX, Metadata, hold_against_file
from ..formats.tables.opening import TableFile, Tables, as_sources, each_table, files_of, name_of, open_table
from ..formats.tables.quantities import column_unit
from ..formats.tables.table import Column, Table
from ..formats.units import Unit, named_unit
from ..model.errors import AvismError, Option, quote, reading
from ..model.grid import Array
from ..model.parameters import Cosmology
from ..snapshots.gadget.chunk import fitting_length
from ..snapshots.snapshot import DARK_MATTER, OpenSnapshot, kind_of
from ..survey.columns import SkyColumns, has_right_ascension, names_right_ascension, radial_kind
from ..survey.origin import Origin
from ..tracers import Tracers, join_arrays
from . import compat
from .run import Run

log = logging.getLogger("avism")

_USE_SCALE = f"if these objects belong to the run all the same, give the comoving Mpc per unit with {Option('scale')}"


class TracerTables:
    """Tables of tracers or of randoms. Each option replaces only the one thing that it names.

    With a `scale` or a `shift`, the table of a survey is taken as Cartesian. That of a light cone can be either.
    """

    def __init__(
        self,
        run: Run,
        tables: Tables,
        columns: str | None,
        scale: float | None,
        shift: float | None,
        part_type: str | None = None,
    ) -> None:
        if scale is not None and not (math.isfinite(scale) and scale):
            raise AvismError(f"the scale is {scale:g}; give the comoving Mpc per unit of the table, such as 0.001")
        if shift is not None and not math.isfinite(shift):
            raise AvismError(f"the shift is {shift:g}; give a finite number of Mpc")
        self._run, self._columns, self._scale, self._shift = run, columns, scale, shift
        is_cartesian = run.origin is None or not run.origin.is_on_sky or scale is not None or shift is not None
        is_light_cone = run.origin is not None and run.origin.position is not None
        self._config = run.known_config or Config()
        self.part_type = part_type or ("matter" if self._config.total_matter else None)
        self._sources = self._all_files(tables) if is_cartesian or is_light_cone else as_sources(tables)
        is_cartesian = is_cartesian or (is_light_cone and not self._has_only_sky_columns())
        self._sky_origin = None if is_cartesian else run.origin

    @property
    def files(self) -> list[Path]:
        return files_of(self._sources)

    @property
    def snapshot(self) -> TableFile | None:
        """The first file, if the source is a snapshot or another format that has a reader of its own."""
        return self._sources[0] if isinstance(self._sources[0], TableFile) else None

    def positions(self, names: Sequence[str]) -> tuple[Tracers, Array]:
        """Read every row, with the columns that are `names`. Also flag the rows that are within a survey's cuts."""
        return self._read(TableOptions(velocity="none", mass="none", weight="none", names=names), Weighting("none"))

    def tracers(self, weight: str | None, by_mass: bool = False) -> Tracers:
        """Read the objects with their weights and velocities. `weight` replaces the run's formula.

        With `by_mass`, the weights are multiplied by the masses in Msun, if there are any. So are those of all matter.
        """
        is_all_matter = self.part_type == "matter" and self.snapshot is not None
        options = TableOptions(weight=weight, mass=None if by_mass or (is_all_matter and weight is None) else "none")
        tracers, kept = self._read(options, Weighting(weight, self._run.origin.weight if self._run.origin else None))
        return tracers.where(kept)

    def randoms(self, weight: str | None) -> Tracers:
        """Read the objects as randoms. They take the tracers' weight as far as they have its columns, or their own."""
        converted = None if self._run.converted_weight == "none" else self._run.converted_weight
        randoms, kept = self._read(TableOptions(velocity="none", mass="none"), Weighting(None, weight or converted))
        return randoms.where(kept)

    def _has_only_sky_columns(self) -> bool:
        if self._columns:
            return names_right_ascension(self._columns)
        assert self._run.origin is not None
        with open_table(self._sources[0]) as table:
            return has_right_ascension(table) and not table.selects(self._run.origin.of_table.columns, 3)

    def _all_files(self, tables: Tables) -> list[Any]:
        kind = self._config.part_type - 1 if self._config.kind == "hdf5" else DARK_MATTER
        # With a shift, a chunk stands for itself, so that a program can go through the chunks one by one.
        how = SnapshotReading(self._completed, self._columns, kind, whole=self._shift is None, with_masses=True)
        if self.part_type:
            how = replace(how, kind=kind_of(self.part_type), kind_is_given=True)
        converted = self._run.origin.of_table.columns if self._run.origin else None
        return catalogue_files(tables, how, self._columns or converted, follow=self._columns in (None, converted))

    def _completed(self, snapshot: OpenSnapshot) -> OpenSnapshot:
        """Take from the run's config what a snapshot's header lacks, or what that config overrides."""
        config, header, length = self._config, snapshot.metadata, snapshot.units.length
        if config.length_unit != "auto" and (length is None or config.override_header):
            length = named_unit(config.length_unit, "length")
        elif length is None and self._scale is None and (header.box or config.kind == "hdf5"):
            length = fitting_length(header.box, self._run.box, self._run.hubble or header.hubble or 1.0)
        if config.override_header:
            header = replace(header, box=None, hubble=None)
        return replace(snapshot, metadata=header).with_length(length)

    def _read(self, options: TableOptions, weighting: Weighting) -> tuple[Tracers, Array]:
        if self._sky_origin is None:
            tracers = self._read_in_box(replace(options, position=self._columns), weighting.inherited or "none")
            origin = self._run.origin
            if origin is None or origin.position is None:
                return tracers, np.ones(len(tracers), bool)
            redshift = origin.to_sky(tracers.position)[2]
            return tracers, (redshift >= origin.redshift_range[0]) & (redshift <= origin.redshift_range[1])
        parts = each_table(self._sources, partial(self._read_on_sky, self._sky_origin, options, weighting))
        return Tracers.joined([tracers for tracers, _ in parts]), join_arrays([kept for _, kept in parts])

    def _read_in_box(self, options: TableOptions, default_weight: str) -> Tracers:
        run, scale = self._run, self._scale
        if scale is None and self.snapshot is None:
            scale = compat.scale_of_first_release(run.origin)
        table = _ReaderForRun(run, options, scale, default_weight).read(self._sources)
        if self._shift is None:
            placement = Placement.for_run(table, run.grid(), run.origin, self.snapshot)
        else:
            placement = Placement((self._shift, self._shift, self._shift))
        tracers = replace(table.tracers, position=placement.to_box(table.tracers.position))
        if run.periodic:
            with reading(name_of(self._sources[0])):
                self._require_same_box(table.box, tracers.position)
        if table.mass is None:
            return tracers
        formula = "mass" if tracers.weight_formula == "none" else f"mass * ({tracers.weight_formula})"
        return replace(tracers, weight=table.mass * tracers.weight, weight_formula=formula)

    def _require_same_box(self, stated: float | None, position: Array) -> None:
        half, reach = self._run.box / 2, np.abs(position).max(initial=0)
        if self._scale is None:
            hold_against_file(
                "the box in Mpc", 2 * half, stated, "the run", remedy=_USE_SCALE, tolerance=OF_FINISHED_BOX
            )
        if reach > 1.1 * half:
            raise AvismError(
                f"positions reach {reach:.6g} Mpc, but the box runs from {-half:.6g} to {half:.6g}; "
                f"set {Option('scale')} and {Option('shift')}"
            )

    def _read_on_sky(
        self, origin: Origin, options: TableOptions, weighting: Weighting, table: Table, file: Path
    ) -> tuple[Tracers, Array]:
        columns = _sky_columns(table, origin, self._columns or _converted_columns(table, origin))
        sky = columns.read(table, origin.redshift_range)
        if unit := columns.other_angle_unit(table, sky):
            raise AvismError(
                f"the angles have no unit, and could be in {unit}; put [deg] or [{unit}] after their names"
            )
        kept = sky.kept & (sky.redshift > 0)
        weight, formula = weighting.read(table, file, kept)
        position = origin.from_sky(sky.ra, sky.dec, np.where(kept, sky.redshift, 0))
        velocity = None
        if options.velocity is None and origin.velocity and table.selects(origin.velocity, 3):
            velocity = read_velocities(table, origin.velocity, kept)[0]
        return Tracers(position, np.array(weight), velocity, formula, read_names(table, options.names, len(kept))), kept


class _ReaderForRun(BoxReader):
    """The run has settled the universe, and its converter's columns and units are the defaults.

    The tables need not have the same columns, and no row is left out for being a subhalo.
    """

    _MASS_REMEDY = "remove that row"

    def __init__(self, run: Run, options: TableOptions, scale: float | None, default_weight: str) -> None:
        origin, self._scale = run.origin and run.origin.of_table, scale
        self._hubble, self._redshift = run.hubble, run.redshift
        if origin and origin.redshift is not None:
            self._redshift = origin.redshift
            self._hubble = None if "hubble" in run.unknown_options else origin.cosmology.hubble
        # What a converter made of a Cartesian table.
        self._converted = origin if origin and not origin.is_on_sky else Origin("cartesian", columns="")
        velocity = None if self._converted.has_reconstructed_velocities else self._converted.velocity
        super().__init__(options, Preset(self._converted.columns or None, velocity))
        self._weighting = Weighting(options.weight, default_weight)

    def _with_epoch(self, table: Table, name: Path) -> tuple[Table, dict[str, Array]]:
        return (table, {}) if self._converted.observer else super()._with_epoch(table, name)

    def _knows_length_unit(self) -> bool:
        return bool(self._scale or self._preset.position)

    def _columns_for(self, table: Table, name: Path) -> ColumnChoice:
        position, velocity = (
            selection if selection and table.selects(selection, 3) else None
            for selection in (self._preset.position, self._preset.velocity)
        )
        chosen = self._find_columns(table, position, velocity, Option("columns"))
        if self._is_first:
            velocities = "" if chosen.velocity == "none" else f", velocity from {chosen.velocity!r}"
            log.info("position from %r%s", chosen.position, velocities)
        return chosen

    def _universe(self, stated: Metadata) -> tuple[Cosmology, float, list[str]]:
        """Take the run's h, and the file's own redshift if it states one."""
        cosmology, own = Cosmology(self._hubble or stated.hubble or 1.0), self._redshift
        if stated.redshift is None:
            return cosmology, own or 0.0, []
        if (
            self._is_first
            and own is not None
            and not self._converted.observer
            and abs(stated.redshift - own) > 0.01 * (1 + own)
        ):
            log.warning("the objects are at redshift %.4g, but the run's voids are at %.4g", stated.redshift, own)
        return cosmology, max(stated.redshift, 0.0), []

    def _length_unit(self, table: Table, column: Column) -> Unit:
        stated = column.stated_unit("length")
        if self._scale is None and stated and stated.kind == "length":
            if stated.h and not (table.metadata.hubble or self._hubble):
                raise AvismError(
                    f"column {table.describe(column)} is in {quote(stated.text)}, and the run's h is not known; "
                    f"give the comoving Mpc per unit with {Option('scale')}"
                )
            if stated.h:
                hold_against_file("h", self._hubble, table.metadata.hubble, "the run", remedy=_USE_SCALE)
            return stated
        to_mpc = self._converted.to_mpc if self._scale is None else self._scale
        if stated and not _could_be(stated, to_mpc):
            log.warning(
                "column %s is in %s, but is scaled by %g to Mpc; --scale overrides that",
                *(table.describe(column), quote(stated.text), to_mpc),
            )
        return Unit("length", to_mpc, text=f"{to_mpc:.7g} Mpc")

    def _velocity_unit(self, table: Table, column: Column) -> Unit:
        """Give the unit of a velocity. The converter's unit holds only for the columns that were converted."""
        if self._columns.velocity != self._preset.velocity:
            return super()._velocity_unit(table, column)
        to_km_s = self._converted.to_km_s
        return column_unit(table, column, "velocity", None, Unit("velocity", to_km_s, text=f"{to_km_s:.7g} km/s"))

    def _rows_marked_by_finder(self, table: Table) -> dict[str, Array]:
        self._log_finder(table)
        return {}

    def _require_stated(self, table: Table, units: list[Unit], assumed: list[str]) -> None:
        """Nothing is assumed, since the run supplies what a table does not state."""

    def _check_all(self, parts: list[BoxTable], name: Path) -> None:
        """Check nothing. The tables need not agree with each other, and may be empty."""


def _could_be(unit: Unit, to_mpc: float) -> bool:
    """Say whether a unit can have this size in Mpc, for any usual h and scale factor."""
    return unit.kind == "length" and 0.99 <= to_mpc / unit.size <= (3 if unit.h or unit.a else 1.01)


def _converted_columns(table: Table, origin: Origin) -> str | None:
    """Give the columns that the converter took, if this table has them. A column z may be a magnitude."""
    is_ambiguous = origin.columns.lower() == "ra,dec,z" and len(table.like("z|redshift")) > 1
    return origin.columns if not is_ambiguous and table.selects(origin.columns, 3) else None


def _sky_columns(table: Table, origin: Origin, selection: str | None) -> SkyColumns:
    """Find the sky coordinates. The run's unit of angles counts only if the table states none."""
    wanted = SkyColumns()
    if selection:
        ra, dec, radial = table.select(selection, 3)
        names = [table.selection_of([column]) for column in (ra, dec, radial)]
        wanted = SkyColumns(names[0], names[1], names[2], radial_kind(radial) or origin.kind)
    found = wanted.found_in(table)
    return found if found.states_angle_unit(table) else replace(found, angle_unit=origin.angle_unit)
