"""The cube that holds a table's objects: its size and centre, whether it wraps, and which parts of it are empty."""

import logging
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Literal

import numpy as np

from ..model.errors import AvismError, Option, reading
from ..model.grid import Array, Grid, Point
from ..model.inputs import Particles
from ..runfolder.checks import OVERHANG, check_particles, require_no_ghosts
from ..runfolder.config import Config
from ..runfolder.contents import TRACER_NEIGHBOURS
from ..runfolder.origin import Origin
from ..runtime import progress, threads
from ..sources.metadata import OF_BOX, require_plausible_box, settled
from ..sources.reading import TableRows
from ..sources.records import as_float32
from ..sources.tables.table import outlying_rows
from ..sources.tracers import Tracers, even_points_in_box
from ..survey.filling import FilledRegion
from ..survey.reconstruction import Reconstruction, reconstruct
from ..survey.sky import LineOfSight
from .series import PlacedTable, in_real_space

log = logging.getLogger("avism")


Centring = Literal["auto", "corner", "none", "data"]
_MAX_SPILLED = 0.05  # as a share of the objects, and of the box
_NO_VOLUME = 0.999  # of a box, outside the objects' hull
_MIN_GAP = 0.1  # of the side; an empty slab that is so thick is no chance
_MARGIN = 3  # spacings around the objects, since the finder keeps two cells away from an open face


class TableBox:
    """The box as the first table settles it. `first` holds that table's objects, placed in the box."""

    def __init__(
        self,
        table: TableRows,
        name: Path,
        box: float | None,
        periodic: bool | None,
        centring: Centring,
        as_survey: Callable[[Array], str],
    ) -> None:
        """`as_survey` gives the command that converts the table as a light cone, for an observer in its own unit."""
        self._name, self._as_survey = name, as_survey
        with reading(name):
            if table.described.is_light_cone:
                raise AvismError(
                    f"this is a light cone of Gadget-4, and no box; convert it with {as_survey(np.zeros(3))}"
                )
            _require_enough(table)
            side = _stated_side(table, box, periodic)
            wraps = periodic is not False  # the reader has asked for the option, unless the file states a box
        if side is None:
            _refuse_outliers(table)
            side = float(np.ptp(table.tracers.position, axis=1).max() * 1.001)
            centring = "data" if centring == "auto" else centring
        with reading(name):
            require_plausible_box(side)
        self._table_side = side
        self._first_table = table
        self._must_wrap = periodic is True
        # The config of a box that the objects fill. It is replaced below if they do not.
        self._full = Config.of(float(f"{side:.8g}"), wraps, table.spec.cosmology, table.described.assumed).checked()
        self._to_box = _centring_offset(table.tracers.position, side, centring, wraps)
        tracers = self._in_box(table)

        if table.described.box is not None and not self._must_wrap:
            with reading(name):
                _refuse_wrapped_zoom(_weighted(tracers).sample(2**16).position, side, table.spec.to_mpc)
        self.region = FilledRegion(_weighted(tracers).position, self._full.box)
        self._outside_hull = self.region.share_outside()
        # The cube of the run, with its centre in the table's box.
        self.side, self._centre = side, np.zeros(3)
        if self._outside_hull > _NO_VOLUME and (table.described.box is None or self._must_wrap):
            raise _no_volume()
        if self._outside_hull and not self._must_wrap:
            self._fit_cube(_weighted(tracers).position)
        self.unfilled = self._share_to_mask()
        self.config = replace(
            self._full, box=float(f"{self.side:.8g}"), periodic=wraps and not self.unfilled, survey=bool(self.unfilled)
        )
        self.first = self._in_region(table, tracers)

    def _fit_cube(self, position: Array) -> None:
        """Shrink the cube to the objects and a margin, if that makes it notably smaller."""
        low, high = position.min(axis=1).astype(float), position.max(axis=1).astype(float)
        spacing = np.cbrt((high - low).prod() / position.shape[1])
        side = float(f"{(high - low).max() + 2 * _MARGIN * max(spacing, 1.0):.4g}")
        if side < 0.9 * self.side:
            self.side, self._centre = side, (low + high) / 2
            self.region = FilledRegion(self._centred(position), side)

    def _centred(self, position: Array) -> Array:
        return position - self._centre.astype(np.float32)[:, None]

    @property
    def _offset(self) -> Point:
        x, y, z = (self._to_box - self._centre).tolist()
        return x, y, z

    def _share_to_mask(self) -> float:
        """Leave the gaps and a hollow out of the region, and say so. Give the share of the cube that is masked."""
        region, outside = self.region, self._outside_hull
        region.gaps = list(region.find_gaps(only_in_hull=bool(outside) and not self._must_wrap))
        hollow = region.find_hollow(np.array(self._offset), fills_box=not outside)
        if hollow and outside and not self._must_wrap:
            observer = (hollow.centre - self._offset) / self._first_table.spec.to_mpc
            raise AvismError(
                f"{self._name}: {hollow}, as in the shell of a light cone; convert it with {self._as_survey(observer)}"
            )
        region.gaps += [hollow] if hollow else []
        region.gaps += filter(None, [region.find_empty_space()])
        empty_parts = [*([f"the objects leave {outside:.0%} of the cube empty"] if outside else []), *region.gaps]
        if empty_parts and self._must_wrap:
            raise AvismError(
                f"{self._name}: {empty_parts[0]}, and that would count as void; check {Option('box')}, add any missing "
                f"rows or files, or give {Option('open')} to mask it"
            )
        for part in empty_parts:
            if self._full.periodic:
                log.warning("%s, so that is masked and the box is open; are rows or files missing?", part)
            else:
                log.info("%s, so that is masked", part)
        if not region.gaps and not self._centre.any():
            return outside
        share = 1 - float(region.contains(even_points_in_box(2**16, self.side)).mean())
        if share > _NO_VOLUME:
            raise _no_volume()
        if self._centre.any():
            log.info("the grid is fitted to the objects, and has a side of %.4g Mpc", self.side)
        return share

    def cosmic_density(self, as_stated: bool) -> float | None:
        """Give the cosmic mean density of the objects in Msun per Mpc^3, if delta is to be relative to that.

        It is known only for the dark matter of a snapshot, if its masses and its cosmology are taken `as_stated`.
        """
        table, cosmology = self._first_table, self.config.cosmology
        if not self.unfilled:
            return None
        has_masses = table.mass is not None or table.described.stated.particle_mass is not None
        if not (as_stated and has_masses) or table.described.stated.omega_lacking is None:
            log.info("delta is relative to the objects' own mean density in the part that they fill")
            return None
        density = cosmology.background_density * (1 - table.described.stated.omega_lacking / cosmology.omega_matter)
        own = self.first.weight.sum(dtype=float) / (self.side**3 * (1 - self.unfilled))
        log.info("delta is relative to the cosmic mean; the filled part has %.3g times that density", own / density)
        return density

    def place_mock(self, mock: TableRows) -> Tracers:
        """Place a further table, which must be like the first."""
        _require_enough(mock)
        _require_like(mock, self._first_table)
        tracers = self._in_box(mock)
        region = FilledRegion(_weighted(tracers).position, self._full.box)
        share = region.share_outside()
        gaps = [] if self.unfilled or share else region.find_gaps()
        if gaps:
            raise AvismError(f"{gaps[0]}; add the missing rows or files, or convert this table alone")
        if not self.region.gaps and abs(share - self._outside_hull) > 0.1:
            raise AvismError(
                f"the objects leave {share:.0%} of the box empty, but those of the first table "
                f"{self._outside_hull:.0%}; check their unit, or convert this table alone"
            )
        if self.unfilled:
            outside = 1 - self.region.contains(self._centred(_weighted(tracers).sample(2**16).position)).mean()
            if outside > _MAX_SPILLED:
                raise AvismError(
                    f"{outside:.0%} of the objects lie outside the region of the first table; convert this table alone"
                )
        return self._in_region(mock, tracers)

    def _in_region(self, table: TableRows, tracers: Tracers) -> Tracers:
        """Move objects from the table's box into the run's cube, with the masses that suit a part of a box."""
        if not self.unfilled:
            return tracers
        placed = _weighted(replace(tracers, position=self._centred(tracers.position)))
        if self._centre.any():
            placed = placed.where(np.abs(placed.position).max(axis=0) < self.side / 2)
        for gap in self.region.gaps:
            placed = placed.where(~gap.contains(placed.position))
        if len(placed) < len(tracers):
            log.info(
                "left out %d objects, which have a weight of 0 or lie outside the mask", len(tracers) - len(placed)
            )
        if table.mass is not None:
            return placed
        stated = table.described.stated.particle_mass
        factor = (
            stated / self._equal_share(table) if stated else (1 - self.unfilled) * (self.side / self._full.box) ** 3
        )
        log.info(
            "the objects %s",
            f"have the header's mass of {stated:.4g} Msun" if stated else "share the mass of the part that they fill",
        )
        return replace(placed, weight=as_float32(placed.weight * factor, "a mass"))

    def _equal_share(self, table: TableRows) -> float:
        """Give the mass in Msun with which the objects would make up the matter of the table's whole box."""
        return self._full.cosmology.background_density * self._table_side**3 / len(table.tracers)

    def finish(
        self, table: TableRows, tracers: Tracers, reconstruction: Reconstruction | None, sight_axis: int
    ) -> PlacedTable:
        """Check a table's placed objects, and move them to real space if that is asked for."""
        box = self.config.box
        periodic = self.config.periodic
        redshift = table.spec.redshift or 0.0
        check_particles(Particles(tracers.position, None, tracers.weight), box, periodic)
        if not self.unfilled and (empty := FilledRegion(tracers.position, box).describe_empty_part()):
            raise AvismError(
                f"{empty}, and that would count as void; add any missing rows or files, shift a zoom away from the "
                f"faces, or give {Option('open')} without {Option('box')}"
            )
        if tracers.velocity is not None:
            tracers = replace(tracers, velocity=as_float32(tracers.velocity, "a velocity"))
        has_masses = table.mass is not None or bool(self.unfilled and table.described.stated.particle_mass)
        spec = replace(table.spec, offset=self._offset)
        origin = Origin(**vars(spec), even_randoms=True, equal_masses=not has_masses)
        placed = PlacedTable(tracers, redshift, origin)
        if reconstruction is None:
            return placed
        volume = box**3 * (1 - self.unfilled)
        randoms = self._even_randoms(reconstruction)
        counted = Tracers(tracers.position, self._weights_without_masses(table, len(tracers))).with_total(volume)
        randoms = randoms and randoms.with_total(volume)
        sight = LineOfSight(box, periodic, sight_axis)
        with threads.using_chosen():
            found = reconstruct(counted, randoms, sight, reconstruction, table.spec.cosmology, redshift)
        return in_real_space(placed, found, box)

    def _weights_without_masses(self, table: TableRows, count: int) -> Array:
        """Give the user's weights of the `count` placed objects, since a bias is that of their counts."""
        if table.tracers.weight_formula == "none":
            return np.ones(count)
        counted = replace(table, mass=None)
        with progress.about(None):
            return self._in_region(counted, self._in_box(counted)).weight

    def _in_box(self, table: TableRows) -> Tracers:
        """Give the objects their float32 positions in the box. Their weights become masses in Msun."""
        tracers, mass = table.tracers, table.mass
        if mass is None:
            mass = np.full(len(tracers), self._equal_share(table))
        elif 7 < mass.min() < mass.max() < 30:
            raise AvismError(
                f"{self._name}: the masses are all from 7 to 30 Msun, as logarithms are; give {Option('mass', 'none')} "
                f"with a {Option('weight')} such as '10**mvir', or put [log(Msun)] after the column's name"
            )
        require_no_ghosts(mass.min(), mass.max())
        position = _inside(table, tracers.position + self._to_box[:, None], self._full)
        tracers = replace(tracers, position=position, weight=mass * tracers.weight)
        tracers = tracers.without_repeats(may_merge=table.spec.weight is not None)
        if len(tracers) < TRACER_NEIGHBOURS:
            raise AvismError(f"the objects are at only {len(tracers)} places; at least {TRACER_NEIGHBOURS} are needed")
        position, mass = as_float32(tracers.position, "a position"), as_float32(tracers.weight, "a mass")
        return replace(tracers, position=position, weight=mass)

    def _even_randoms(self, reconstruction: Reconstruction) -> Tracers | None:
        """Make the randoms for a reconstruction.

        In an open box, a reconstruction expects the tracers evenly within the region that they fill.
        """
        if self.config.periodic:
            return None
        count = min(int((self.config.box / (reconstruction.smoothing or 1) * 2) ** 3), 2**22) + 2**16
        points = even_points_in_box(count, self.config.box)
        return Tracers.unweighted(points[:, self.region.contains(points)])


def _require_enough(table: TableRows) -> None:
    if len(table.tracers) < TRACER_NEIGHBOURS:
        raise AvismError(f"{len(table.tracers)} objects are too few; at least {TRACER_NEIGHBOURS} are needed")


def _require_like(mock: TableRows, first: TableRows) -> None:
    """Refuse a mock that does not fit the one config that all snapshots share."""
    for what, own, wanted in [
        ("h", mock.spec.cosmology.hubble, first.spec.cosmology.hubble),
        ("Omega_m", mock.spec.cosmology.omega_matter, first.spec.cosmology.omega_matter),
        (
            "box",
            f"{mock.described.box or first.described.box or 0:.4g} Mpc",
            f"{first.described.box or mock.described.box or 0:.4g} Mpc",
        ),
        ("velocity", mock.spec.velocity and "given", first.spec.velocity and "given"),
        ("mass", None if mock.mass is None else "given", None if first.mass is None else "given"),
    ]:
        if own != wanted:
            raise AvismError(
                f"its {what} is {own or 'missing'}, but that of the first table is {wanted or 'missing'}; "
                "convert this table alone"
            )


def _stated_side(table: TableRows, box: float | None, periodic: bool | None) -> float | None:
    """Give the side of the box in Mpc. Only an open box can be a part of the box that the file states."""
    if box is None:
        return table.described.box
    stated = table.described.box and table.described.box / table.spec.to_mpc
    if periodic is not False:
        settled("the box", box, stated, "box", OF_BOX)
    return box * table.spec.to_mpc


def _centring_offset(position: Array, side: float, centring: Centring, periodic: bool) -> Array:
    """Give what is added to the table's positions. With "auto", take the offset that leaves fewest rows outside."""
    offsets = {
        "corner": np.full(3, -side / 2),
        "none": np.zeros(3),
        "data": -(position.min(axis=1) + position.max(axis=1)) / 2,
    }

    def rows_outside(name: str) -> int:
        return int((np.abs(position + offsets[name][:, None]) > side * (0.5 + OVERHANG)).any(axis=0).sum())

    chosen: str = centring
    if centring == "auto":
        chosen = min(["corner", "none"] if periodic else ["corner", "none", "data"], key=rows_outside)
        meaning = {"corner": "to run from 0 to L", "none": "to be centred on 0", "data": "to lie anywhere"}
        log.info("positions are taken %s; --centring overrides that", meaning[chosen])
    if chosen not in offsets:
        raise AvismError(f"there is no centring {centring!r}; choose auto, {', '.join(offsets)}")
    return offsets[chosen]


def _refuse_wrapped_zoom(position: Array, box: float, to_mpc: float) -> None:
    """Refuse a zoom that lies across the periodic faces of its simulation. A box that only lacks a slab is let pass."""
    shift, filled = np.zeros(3), 1.0
    for axis, values in enumerate(np.sort(position.astype(float))):
        gaps = np.diff(values, append=values[0] + box)
        widest = gaps.argmax()
        if gaps[widest] > _MIN_GAP * box and widest < len(gaps) - 1:
            shift[axis] = (box / 2 - values[widest] - gaps[widest] / 2) % box
            filled *= 1 - gaps[widest] / box
    if not shift.any():
        return
    joined = Grid(1, box, True).wrapped(position + shift[:, None])
    if 1 - FilledRegion(joined, box).share_outside() < 0.9 * filled:
        x, y, z = shift / to_mpc
        raise AvismError(
            f"the objects are a zoom that lies across the faces of the box; add {x:.5g}, {y:.5g}, {z:.5g} to their "
            "x, y and z, wrap them into the box, and save them as a table"
        )


def _refuse_outliers(table: TableRows) -> None:
    position = table.tracers.position
    for axis, values in zip("xyz", position, strict=True):
        rows = np.append(outlying_rows(values), outlying_rows(-values))
        if len(rows) == 0 or len(values) < 100:
            continue
        if np.ptp(values) > 1.2 * np.ptp(np.delete(position, rows, axis=1), axis=1).max():
            raise AvismError(
                f"{table.row_name(int(rows[0]))}: {axis} is {values[rows[0]] / table.spec.to_mpc:g}, far from the "
                f"others; {len(rows)} such rows would set the size of the box, so remove them"
            )


def _inside(table: TableRows, position: Array, config: Config) -> Array:
    """Wrap the few objects that a halo finder or a velocity has put just beyond a periodic face."""
    beyond = np.abs(position).max(axis=0) / config.box - 0.5
    outside = beyond > OVERHANG
    if not outside.any():
        return position
    if config.periodic and outside.mean() < _MAX_SPILLED and beyond.max() < _MAX_SPILLED:
        log.info("wrapped %d objects that lie up to %.3g Mpc beyond a face", outside.sum(), beyond.max() * config.box)
        return np.where(outside, (position + config.box / 2) % config.box - config.box / 2, position)
    to_mpc = table.spec.to_mpc
    row, span = int(beyond.argmax()), np.ptp(position, axis=1).max() / to_mpc
    remedy = (
        "remove such rows"
        if outside.mean() < _MAX_SPILLED
        else f"check {Option('box')}, which is in that unit, and {Option('centring')}"
    )
    raise AvismError(
        f"{table.row_name(row)} and {outside.sum() - 1} more lie outside the box of {config.box / to_mpc:g}; "
        f"the positions span {span:g} in the table's unit, so {remedy}"
    )


def _weighted(tracers: Tracers) -> Tracers:
    """Leave out the objects with a weight of 0, which are no evidence that their place was looked at."""
    return tracers.where(tracers.weight > 0) if tracers.weight.any() else tracers


def _no_volume() -> AvismError:
    return AvismError(
        f"the objects fill no volume to speak of; check the columns, and that {Option('box')} is in their unit"
    )
