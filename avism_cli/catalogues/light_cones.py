"""Reading a light cone whose table has x, y and z. It is read as a box is, and its rows then get sky coordinates."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from ..formats.metadata import Metadata
from ..formats.tables.opening import Tables, name_of
from ..formats.tables.quantities import POSITIONS
from ..formats.tables.table import Table
from ..formats.units import Unit
from ..model.errors import AvismError, Option
from ..model.grid import Array
from ..model.parameters import Cosmology, DarkEnergy
from ..survey.columns import SkyRows
from ..survey.origin import MAX_REDSHIFT, Origin
from .box import BoxReader, BoxTable, ColumnChoice, TableOptions
from .finders import Preset, recognise
from .sources import SnapshotReading, catalogue_files, with_length_unit
from .universe import choose_universe, redshifts_of_rows, require_stated
from .weights import Weighting

log = logging.getLogger("avism")

_SAME_DEPTH = 0.1  # the share by which the median redshift may differ from that of the table's own column


@dataclass(frozen=True)
class LightCone:
    """What the user gave as options for a Cartesian table. `origin` is that of the first table, once it is read."""

    options: TableOptions
    observer: Sequence[float] | None = None  # in the table's unit of length
    dark_energy: DarkEnergy = DarkEnergy()
    origin: Origin | None = None

    def __post_init__(self) -> None:
        if self.observer is not None and (np.shape(self.observer) != (3,) or not np.isfinite(self.observer).all()):
            raise AvismError(f"{Option('observer')} needs three finite numbers: x, y and z in the table's unit")

    @property
    def is_asked_for(self) -> bool:
        return bool(self.options.position or self.options.length_unit or self.observer is not None)

    def has_positions(self, table: Table) -> bool:
        selections = [*POSITIONS, self.origin.position if self.origin else None]
        return any(each and table.selects(each, 3) for each in selections) or recognise(table, None) is not None

    def read(self, tables: Tables, weighting: Weighting, are_randoms: bool) -> tuple[BoxTable, SkyRows, Origin]:
        """Read the tables, and give their rows as the observer sees them. Later tables default to the first's units."""
        options, preset = replace(self.options, mass="none", velocity=self.options.velocity or "none"), Preset()
        if self.origin:
            first = self.origin
            preset = Preset(first.position, length_unit=Unit("length", first.to_mpc, text=first.length_unit or ""))
            options = replace(options, hubble=first.cosmology.hubble, omega_matter=first.cosmology.omega_matter)
        if are_randoms:
            options = replace(options, position=None, velocity="none")
        snapshots = SnapshotReading(partial(with_length_unit, options.length_unit), options.position, whole=False)
        sources, reader = catalogue_files(tables, snapshots, options.position), _Reader(options, preset, weighting)
        table = reader.read(sources)
        origin = self.origin or self._origin_of(table.origin)
        position = table.tracers.position - np.array(origin.observer)[:, None]
        farthest = np.linalg.norm(position, axis=0).max()
        if farthest >= origin.distance(MAX_REDSHIFT):
            raise AvismError(
                f"{name_of(sources[0])}: the objects lie up to {farthest:.4g} Mpc from the observer, which is beyond a "
                f"redshift of {MAX_REDSHIFT:g}; check {Option('length-unit')}"
            )
        ra, dec, redshift = origin.to_sky(position)
        _compare_depths(name_of(sources[0]), redshift, reader.stated_redshifts)
        return table, SkyRows(ra, dec, redshift, np.ones(len(ra), bool)), origin

    def _origin_of(self, read: Origin) -> Origin:
        observer = np.zeros(3) if self.observer is None else np.array(self.observer, float)
        log.info(
            "a light cone, seen from %g, %g, %g; --observer overrides that. Redshifts follow from distances", *observer
        )
        x, y, z = (read.to_mpc * observer).tolist()
        return replace(
            read,
            kind="redshift",
            columns="ra,dec,redshift",
            position=read.columns,
            observer=(x, y, z),
            redshift=None,
            equal_masses=False,
            w0=self.dark_energy.w0,
            wa=self.dark_energy.wa,
        )


def _compare_depths(name: Path, redshifts: Array, stated: list[Array]) -> None:
    if stated:
        own, wanted = np.median(redshifts), np.median(np.concatenate(stated))
        if abs(own - wanted) > _SAME_DEPTH * wanted:
            raise AvismError(
                f"{name}: the distances give a median redshift of {own:.3g}, but the table's own column gives "
                f"{wanted:.3g}; correct {Option('length-unit')}, {Option('observer')} or {Option('hubble')}"
            )


class _Reader(BoxReader):
    """A light cone has no one epoch, so all its rows are taken, and its files may state different redshifts."""

    def __init__(self, options: TableOptions, preset: Preset, weighting: Weighting) -> None:
        super().__init__(options, preset)
        self._weighting, self._has_one_epoch = weighting, False
        self.stated_redshifts: list[Array] = []

    def _with_epoch(self, table: Table, name: Path) -> tuple[Table, dict[str, Array]]:
        redshifts = redshifts_of_rows(table)
        self._has_one_epoch = redshifts is None and table.metadata.redshift is not None
        if redshifts is not None:
            self.stated_redshifts.append(redshifts)
        return table, {}

    def _find_columns(self, table: Table, position: str | None, velocity: str | None, option: str) -> ColumnChoice:
        return super()._find_columns(table, position if position and table.selects(position, 3) else None, None, option)

    def _universe(self, stated: Metadata) -> tuple[Cosmology, float, list[str]]:
        given = Metadata(self._options.hubble, self._options.omega_matter)
        cosmology, redshift, assumed = choose_universe(stated, given, Cosmology(), verbose=False)
        if self._is_first:
            log.info("--hubble %g, --omega-matter %g", cosmology.hubble, cosmology.omega_matter)
        return cosmology, redshift, [option for option in assumed if option != "redshift"]

    def _require_stated(self, table: Table, units: list[Unit], assumed: list[str]) -> None:
        if any(unit.a for unit in units) and not self._has_one_epoch:
            raise AvismError(
                "the units hold the scale factor, which changes along a light cone; "
                "save the comoving positions and the peculiar velocities as a table"
            )
        # The cosmology is fiducial, as that of a survey is.
        needed = [option for option in assumed if option == "length-unit"]
        require_stated(table.metadata.keys, assumed if self._is_first and not needed else [], needed)

    def _log_finder(self, table: Table, advice: str = "") -> None:
        super()._log_finder(table)  # without advice, since `convert survey` has no option for subhaloes

    def _require_alike(self, parts: list[BoxTable]) -> None:
        if len({part.origin.cosmology for part in parts}) > 1:
            raise AvismError("the files state different cosmologies; convert one light cone at a time")
