"""Placing a user's table or snapshot in a finished run's box. It is read as the run's converter would read it."""

import logging
import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..model.errors import AvismError, Option
from ..model.grid import Point
from ..model.units import named_unit
from ..runfolder.config import Config
from ..runfolder.linked import length_in_config
from ..sources.catalogues import SnapshotReading, catalogue_files
from ..sources.describing import Description
from ..sources.formulas import Weighting
from ..sources.metadata import OF_FINISHED_BOX, Metadata, contradicts, hold_against_file
from ..sources.reading import TableRows, read_tables
from ..sources.sky_columns import names_right_ascension
from ..sources.snapshots.snapshot import DARK_MATTER, kind_of
from ..sources.spec import Defaults, TableFrame, TableOptions, TableSpec
from ..sources.tables.opening import TableFile, Tables, files_of, name_of
from ..sources.tracers import Tracers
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
        self._config = run.known_config or Config()
        self.part_type = part_type or ("matter" if self._config.total_matter else None)
        self._sources = self._all_files(tables)
        self._has_warned = False

    @property
    def files(self) -> list[Path]:
        return files_of(self._sources)

    @property
    def snapshot(self) -> TableFile | None:
        """The first file, if the source is a snapshot or another format that has a reader of its own."""
        return self._sources[0] if isinstance(self._sources[0], TableFile) else None

    def positions(self, names: Sequence[str]) -> TableRows:
        """Read the positions within a survey's cuts, and the columns that are `names`."""
        return self._read(TableOptions(velocity="none", mass="none", weighting=Weighting("none"), names=names))

    def tracers(self, weight: str | None, by_mass: bool = False) -> Tracers:
        """Read the objects with their weights and velocities. `weight` replaces the run's formula.

        With `by_mass`, the weights are multiplied by the masses in Msun, if there are any. So are those of all matter.
        """
        is_all_matter = self.part_type == "matter" and self.snapshot is not None
        mass = None if by_mass or (is_all_matter and weight is None) else "none"
        rows = self._read(TableOptions(mass=mass, weighting=Weighting(weight, self._run.converted_weight)))
        tracers = rows.tracers
        if rows.mass is None:
            return tracers
        formula = "mass" if tracers.weight_formula == "none" else f"mass * ({tracers.weight_formula})"
        return replace(tracers, weight=rows.mass * tracers.weight, weight_formula=formula)

    def randoms(self, weight: str | None) -> Tracers:
        """Read the objects as randoms. They take the tracers' weight as far as they have its columns, or their own."""
        inherited: str | None = weight or self._run.converted_weight
        if inherited == "none" and weight is None and self._frame != "box":
            inherited = None
        return self._read(TableOptions(velocity="none", mass="none", weighting=Weighting(None, inherited))).tracers

    def _all_files(self, tables: Tables) -> list[Any]:
        kind = self._config.part_type - 1 if self._config.kind == "hdf5" else DARK_MATTER
        # With a shift, a chunk stands for itself, so that a program can go through the chunks one by one.
        how = SnapshotReading(self._columns, kind, whole=self._shift is None, with_masses=True)
        if self.part_type:
            how = replace(how, kind=kind_of(self.part_type), kind_is_given=True)
        converted = self._run.origin.of_table.columns if self._run.origin else None
        return catalogue_files(tables, how, self._columns or converted, follow=self._columns in (None, converted))

    @property
    def _frame(self) -> TableFrame:
        origin = self._run.origin
        is_moved = self._scale is not None or self._shift is not None
        if origin is None or not origin.is_on_sky:
            return "box"
        if origin.position is None:
            return "box" if is_moved else "sky"
        if is_moved or self._columns:
            return "sky" if not is_moved and names_right_ascension(self._columns or "") else "cone"
        return "either"

    def _read(self, options: TableOptions) -> TableRows:
        """Read the rows, with their positions in the run's box."""
        run, origin, scale = self._run, self._run.origin, self._scale
        if scale is None and self.snapshot is None and origin and origin.overrides_units:
            scale = origin.to_mpc
        if scale is None and self.snapshot and self._config.override_header and self._config.length_unit != "auto":
            scale = named_unit(self._config.length_unit, "length").factor(self._config.hubble)
        options = replace(options, frame=self._frame, position=self._columns, scale=scale, is_for_run=True)
        if origin and options.frame != "box":
            options = replace(options, dark_energy=origin.dark_energy, redshift_range=origin.redshift_range)
        rows = read_tables(self._sources, options, self._defaults(), self._check)
        position = rows.tracers.position
        position += np.array(self._offset(rows))[:, None]
        reach = np.abs(position).max(initial=0) if run.periodic else 0
        if reach > 0.55 * run.box:
            raise AvismError(
                f"{name_of(self._sources[0])}: positions reach {reach:.6g} Mpc, but the box runs from "
                f"{-run.box / 2:.6g} to {run.box / 2:.6g}; set {Option('scale')} and {Option('shift')}"
            )
        return rows

    def _defaults(self) -> Defaults:
        run, origin, snapshot = self._run, self._run.origin, self.snapshot
        spec = origin or TableSpec("cartesian", "")
        redshift = run.redshift if spec.redshift is None else spec.redshift
        hubble = spec.cosmology.hubble if spec.is_on_sky or (spec.redshift is not None and run.hubble) else run.hubble
        defaults = replace(Defaults.of(spec), universe=Metadata(hubble, spec.cosmology.omega_matter, redshift))
        if snapshot and (snapshot.box or self._config.kind == "hdf5"):
            length = length_in_config(self._config, snapshot.box, run.hubble or 1.0)
            defaults = replace(defaults, units={**defaults.units, "length": length})
        if spec.observer is not None and self._shift is not None:
            x, y, z = (np.array(spec.offset) - self._shift).tolist()
            defaults = replace(defaults, observer=(x, y, z))
        return defaults

    def _check(self, table: Description) -> None:
        """Refuse a table of another simulation. The tables need not agree with each other, and may be empty."""
        run, stated = self._run, table.stated
        if "hubble" in table.needed:
            raise AvismError(
                f"a unit of the table holds h, and the run's h is not known; give the comoving Mpc per unit with "
                f"{Option('scale')}, or repeat `avism run` with --set hubble=H"
            )
        if self._scale is None and not (self.snapshot and self._config.override_header):
            if "hubble" in table.depends_on:
                hold_against_file("h", table.spec.cosmology.hubble, stated.hubble, "the run", remedy=_USE_SCALE)
            if run.periodic:
                what = "the box in Mpc"
                hold_against_file(what, run.box, table.box, "the run", remedy=_USE_SCALE, tolerance=OF_FINISHED_BOX)
        own = self._defaults().universe.redshift
        if self._frame == "box" and own is not None and stated.redshift is not None and not self._has_warned:
            self._has_warned = abs(stated.redshift - own) > 0.01 * (1 + own)
            if self._has_warned:
                log.warning("the objects are at redshift %.4g, but the run's voids are at %.4g", stated.redshift, own)

    def _offset(self, rows: TableRows) -> Point:
        """Place a table as the run's converter did. If no converter says how, the table's own range decides."""
        run, origin, snapshot = self._run, self._run.origin, self.snapshot
        if self._shift is not None and not rows.spec.is_on_sky:
            return self._shift, self._shift, self._shift
        if origin and origin.columns and (any(origin.offset) or snapshot is None):
            return origin.offset
        if snapshot is not None and snapshot.centred:
            return 0.0, 0.0, 0.0
        half, box = run.box / 2, rows.described.box
        low, high = rows.tracers.position.min(initial=0), rows.tracers.position.max(initial=0)
        states_same_box = box is not None and not contradicts(run.box, box, OF_FINISHED_BOX)
        spans_0_to_l = run.periodic and low >= 0 and 1.8 * half < high <= 2.001 * half
        if snapshot is not None or (states_same_box and low > -0.1 * half) or spans_0_to_l:
            log.info("positions are taken to run from 0 to L; --shift overrides that")
            return origin.offset if origin and not origin.columns else (-half, -half, -half)
        return 0.0, 0.0, 0.0
