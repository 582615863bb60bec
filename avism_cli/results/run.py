"""`Run`: all that can be known of one snapshot's finished run. docs/api.md lists its public members."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple, TypeVar, get_args

import numpy as np

from avism_cli import __version__

from ..model.catalogue import Level, Map
from ..model.errors import AvismError
from ..model.grid import Array, Computed, Grid, Planes, refine
from ..model.inputs import Share, Snapshot
from ..model.parameters import LIGHT_SPEED
from ..model.units import Scale, Units
from ..runfolder.checks import check_particles
from ..runfolder.config import Config
from ..runfolder.inputs import InputFiles, open_snapshot
from ..runfolder.noise import Noise, has_noise
from ..runfolder.origin import Origin
from ..runtime import threads
from ..runtime.drafts import require_free
from ..sources.tracers import Tracers
from ..survey.selection import Selection
from .regions import Box, Placement, Sphere, block_of, cells_around, ids_within
from .stores import FolderStore, Store

Value = TypeVar("Value")


class PlaceCut(NamedTuple):
    """A condition on a void's position alone, which therefore cuts the volume too."""

    condition: str
    scale: Scale
    coordinates: str


@dataclass(frozen=True)
class Cuts:
    """How the voids of a run were chosen."""

    conditions: tuple[str, ...] = ()
    distances: tuple[float, float] = (0.0, np.inf)  # in Mpc from the observer; the volume is cut to these too
    of_voids: bool = False  # whether there is any cut besides the range of distances
    by_size: bool = False  # whether the user has chosen the sizes, by a condition or by a list
    places: tuple[PlaceCut, ...] = ()
    without_volume: str = ""  # a condition that ties the position to other columns, so that no one volume goes with it
    # For each level, flags for the uncut voids that meet all conditions but those on touching an edge.
    apart_from_edges: tuple[Array, ...] = field(default=(), compare=False)

    def __str__(self) -> str:
        several = len(self.conditions) > 1
        return " and ".join(f"({each})" if several else each for each in self.conditions) or "none"


class Run:
    """The voids of a store, or some of them. A level is given by its number, and None stands for the first level."""

    def __init__(self, store: Store) -> None:
        self.store, self.name, self.snapshot, self.levels = store, store.name, store.snapshot, store.levels
        self.title, self.cuts = store.title, Cuts()
        self._rows: list[Array] | None = None  # after a cut, flags for the store's voids on each level
        self._noises: list[Noise | None] = []  # after a cut, the noise of the voids that are kept
        self._cut_labels: dict[int, Array] = {}

    def __repr__(self) -> str:
        return f"<Results of {self.name}; {'; '.join(map(str, self.levels))}>"

    # The voids, and cuts on them

    def level(self, level: int | None = None) -> Level:
        """Give the catalogue of one level, with the size of its grid.

        Parameters
        ----------
        level : int, optional
            The level's number. The default is the first level.

        Returns
        -------
        Level
            Its voids, its cells and its filling fraction.
        """
        numbers = [known.number for known in self.levels]
        if level is not None and level not in numbers:
            raise AvismError(f"{self.name}: there is no level {level}; choose from {numbers}")
        return self.levels[0 if level is None else numbers.index(level)]

    def voids(self, level: int | None = None, region: Box | Sphere | None = None) -> Array:
        """Give the voids of one level.

        Parameters
        ----------
        level : int, optional
            The level's number. The default is the first level.
        region : Box or Sphere, optional
            Keep only the voids that have the centre of a cell in this region.

        Returns
        -------
        structured array
            A row for each void, with the columns that `Level` describes.
        """
        voids = self.level(level).voids
        return voids if region is None else voids[np.isin(voids["id"], self._ids_in(level, region))]

    def cubes(self, level: int | None = None, region: Box | Sphere | None = None) -> Array:
        """Give the cubes of one level. The run must have been made with the setting write_cubes.

        Parameters
        ----------
        level : int, optional
            The level's number. The default is the first level.
        region : Box or Sphere, optional
            Keep only the cubes of the voids in this region.

        Returns
        -------
        structured array
            A row for each cube, with the columns that `Found` describes.
        """
        cubes = self.store.cubes[self._index(level)]
        if region is None:
            return cubes
        return cubes[np.isin(np.where(cubes["void"] < 0, cubes["id"], cubes["void"]), self._ids_in(level, region))]

    def _ids_in(self, level: int | None, region: Box | Sphere) -> Array:
        return ids_within(region, self.grid(level), self.map(level).labels)

    def noise(self, level: int | None = None) -> Noise | None:
        """Give what `avism_cli.noise` has stored for one level.

        Parameters
        ----------
        level : int, optional
            The level's number. The default is the first level.

        Returns
        -------
        object, or None
            It has the arrays `ids`, `significance` and `false_rate`. It is None if no trials have been run.
        """
        if self._rows is not None:
            return self._noises[self._index(level)]
        stored = self.store.read_noise().get(str(self.level(level).number))
        return None if stored is None else Noise.of(stored)

    @property
    def uncut(self) -> Run:
        return self if self._rows is None else Run(self.store)

    def kept_rows(self, level: int | None = None) -> Array:
        """Flag the voids of the uncut level that this run has kept."""
        return np.ones(len(self.voids(level)), bool) if self._rows is None else self._rows[self._index(level)]

    def among_uncut(self, flags: Array, level: int) -> Array:
        """Turn flags for this run's voids into flags for those of the uncut level."""
        rows = self.kept_rows(level).copy()
        rows[np.flatnonzero(rows)] = flags
        return rows

    def cut(self, kept: list[Array], kept_in_trials: list[Array | None], cuts: Cuts) -> Run:
        """Keep the voids that are flagged, level by level.

        `kept_in_trials` flags the voids of the noise trials. It holds None where the cut cannot be applied to them.
        """
        run = Run(self.store)
        run.cuts, run.levels, run._rows = cuts, [], []
        for level, flags, trial_flags in zip(self.levels, kept, kept_in_trials, strict=True):
            noise = self.noise(level.number)
            voids = level.voids[flags]
            run.levels.append(replace(level, voids=voids, filling_fraction=voids["volume"].sum() / level.box**3))
            run._rows.append(self.among_uncut(flags, level.number))
            run._noises.append(noise and noise.subset(flags, trial_flags))
        return run

    def with_only(self, level: int) -> Run:
        """Give the run as if it had only this level."""
        run = self.cut([np.ones(len(each.voids), bool) for each in self.levels], [None] * len(self.levels), self.cuts)
        run.levels = [self.level(level)]
        run._noises = [self.noise(each.number) for each in self.levels]
        return run

    def remembered(self, key: Hashable, measure: Callable[[], Value]) -> Value:
        """Make a measurement of the uncut run only once, for this run and for all its cuts."""
        if key not in self.store.measurements:
            self.store.measurements[key] = measure()
        return self.store.measurements[key]

    def keep_noise(self, levels: dict[str, Any]) -> None:
        self.store.keep_noise(levels)

    def require_room_for_noise(self, overwrite: bool) -> None:
        """Refuse to replace this run's stored noise. A file that is about an earlier run is of no use."""
        if isinstance(self.store, FolderStore):
            require_free(self.store.file("noise"), overwrite or not has_noise(self.store.folder, self.snapshot))

    def _index(self, level: int | None) -> int:
        """Give a level's place among those of the store."""
        return self.level(level).number - self.store.levels[0].number

    # The settings

    @property
    def settings(self) -> dict[str, Any]:
        """The settings that decided the result, by name. They are empty if they are not known."""
        return self.store.settings

    @cached_property
    def known_config(self) -> Config | None:
        """The config, or None for outputs of avism.x that have been parted from theirs."""
        return Config.of_settings(self.store.settings) if self.store.settings else None

    @property
    def config(self) -> Config:
        if self.known_config is None:
            raise AvismError(
                f"{self.name}: its settings are not known; put its config in config/voids.dat beside its folder"
            )
        return self.known_config

    @property
    def box(self) -> float:
        return self.levels[0].box

    @property
    def periodic(self) -> bool:
        """Whether the box is periodic. If no record or config says, it is periodic if voids reach its faces."""
        if self.known_config:
            return bool(self.known_config.periodic)
        # avism.x keeps its voids away from the faces of an open box.
        return self.remembered(
            "periodic", lambda: any(np.moveaxis(self.labels(), k, 0)[[0, -1]].any() for k in range(3))
        )

    @property
    def hubble(self) -> float | None:
        """The Hubble constant, if it is known. That of a survey is fiducial, and so is always known."""
        if self.known_config is None or "hubble" in self.unknown_options:
            return None
        return self.known_config.hubble

    @property
    def unknown_options(self) -> list[str]:
        """The options whose values nobody has stated. A survey's distances are defined by its cosmology."""
        assumed = self.known_config.assumptions if self.known_config else []
        return [] if assumed and self.known_origin and self.known_origin.is_on_sky else assumed

    @property
    def redshift(self) -> float | None:
        """The snapshot's redshift. It is None for the output of avism.x, which does not state it."""
        redshift = self.store.record.get("redshift")
        return 0.0 if redshift is not None and abs(redshift) < 1e-9 else redshift  # 1/a - 1 leaves a rounding error

    @property
    def version(self) -> str | None:
        """The version of avism that found the voids. It is None for the output of avism.x."""
        return self.store.record.get("version", __version__ if self.store.record else None)

    def scale(self, units: str | None) -> Scale:
        """Give the units in which the user wants lengths and masses."""
        if units is None:
            return Scale()
        if units.lower() not in get_args(Units):
            raise AvismError(f"there are no units {units!r}; choose mpc or mpc/h")
        if units.lower() == "mpc":
            return Scale()
        if "hubble" in self.unknown_options:
            remedy = "repeat `avism run` with --set hubble=H" if self.input_files else "find its voids with `cosmology`"
            raise AvismError(f"{self.name}: its h was never stated; {remedy}")
        if self.hubble is None:
            raise AvismError(f"{self.name}: its h is not known; put its config in config/voids.dat beside its folder")
        return Scale(self.hubble)

    # The grids

    def grid(self, level: int | None = None) -> Grid:
        return Grid(self.level(level).cells, self.box, self.periodic)

    def mask(self, level: int | None = None) -> Array | None:
        """Give a survey's mask on one level.

        Parameters
        ----------
        level : int, optional
            The level's number. The default is the first level.

        Returns
        -------
        array of bool, or None
            True for the cells [x, y, z] inside the survey. A run without a mask gives None.
        """
        mask = self.shared_mask(level)
        return None if mask is None else mask.copy("F")

    def shared_mask(self, level: int | None = None) -> Array | None:
        """Give the mask without copying it. It must not be changed."""
        mask = self.store.mask
        return None if mask is None else refine(mask, self.level(level).cells // len(mask)).T

    @property
    def has_map(self) -> bool:
        return self.store.shapes is None

    def map(self, level: int | None = None, region: Box | Sphere | None = None) -> Map:
        """Give the gridded fields of one level. Those in a file are memory-mapped.

        Parameters
        ----------
        level : int, optional
            The level's number. The default is the first level.
        region : Box or Sphere, optional
            Keep only the smallest block of cells that holds this region.

        Returns
        -------
        Map
            Each cell's void, density contrast and divergence.
        """
        whole = self._whole_map(level)
        if region is None:
            return whole
        cells = cells_around(region, self.grid(level))
        return Map(*(block_of(field, cells) for field in (whole.labels, whole.delta, whole.divergence)))

    def _whole_map(self, level: int | None) -> Map:
        """Give the fields of a level. The cells of the voids that were cut away have the label 0."""
        whole = self.store.maps[self._index(level)]
        if self._rows is None:
            return whole
        number = self.level(level).number
        if number not in self._cut_labels:
            self._cut_labels[number] = threads.whole(self.label_planes(number), np.int32).T
        return replace(whole, labels=self._cut_labels[number])

    def label_planes(self, level: int | None = None) -> Planes:
        """Give the labels [z, y, x] of the voids that this run has kept, a few planes at a time."""
        labels, ids = self.labels(level).T, self.voids(level)["id"]
        if self._rows is None:
            return labels
        new_ids = np.zeros(ids.max(initial=0) + 2, np.int32)  # the last entry serves all higher IDs
        new_ids[ids] = ids
        return Computed(len(labels), lambda planes: new_ids.take(labels[planes], mode="clip"))

    def labels(self, level: int | None = None) -> Array:
        """Give the labels [x, y, z] of all the level's voids, whatever the cuts. A run without a map has them too."""
        shapes = self.store.shapes
        return self.uncut.map(level).labels if shapes is None else shapes.labels[self.level(level).number].whole()

    def labels_at(self, position: Array, level: int | None = None) -> Array:
        """Give the ID of the void at each position (3, n), or 0."""
        grid, shapes = self.grid(level), self.store.shapes
        labels = self.labels(level) if shapes is None else shapes.labels[self.level(level).number]

        def look_up(part: slice) -> Array:
            inside = grid.contains(position[:, part])
            cells = grid.cell(np.where(inside, position[:, part], 0))
            return inside * (labels[tuple(cells)] if isinstance(labels, np.ndarray) else labels.at(cells))

        ids = threads.filled(np.empty(position.shape[1], np.int32), look_up)
        return ids if self._rows is None else np.where(np.isin(ids, self.voids(level)["id"]), ids, 0)

    @property
    def has_velocities(self) -> bool:
        """False if the divergence comes from linear theory, and so is a multiple of delta in a unit of its own."""
        return self.remembered("has velocities", self._divergence_is_measured)

    def _divergence_is_measured(self) -> bool:
        if not self.has_map:
            return bool(self.config.has_velocity)
        whole = self.uncut.map()
        planes = slice(None, None, max(1, self.levels[0].cells ** 3 // 2**22))
        delta, divergence = whole.delta[..., planes], whole.divergence[..., planes]
        return not np.allclose(divergence * delta.min(), delta * divergence.max(), 1e-3, 1e-8)

    # Where the tracers were, and where they could have been

    @property
    def origin(self) -> Origin | None:
        """How a converter placed the catalogue in the box, or None."""
        return self.store.origin

    @property
    def shifts(self) -> Array | None:
        """The displacement [x, y, z] in Mpc by which a reconstruction moved the tracers, or None."""
        return self.store.shifts

    @property
    def known_origin(self) -> Origin | None:
        """As `origin`, for work that can do without it."""
        with suppress(AvismError):
            return self.origin
        return None

    @property
    def sky_origin(self) -> Origin | None:
        """The origin of a survey that a converter has placed in the box."""
        origin = self.origin
        return origin if origin and origin.is_on_sky and self.store.mask is not None else None

    @property
    def is_reconstructed(self) -> bool:
        return bool(self.origin and self.origin.sight)

    @cached_property
    def selection(self) -> Selection:
        """The selection on the first level's grid, without its randoms."""
        mask = self.shared_mask()
        if mask is None:
            return Selection(self.grid())
        observer: tuple[float, float, float] | None = (0.0, 0.0, 0.0)  # as avism.x has it
        if self.origin is not None:
            observer = self.origin.offset if self.origin.is_on_sky else None
        return Selection(self.grid(), mask.T, observer, distances=self.cuts.distances)

    def placement(self, coordinates: str, scale: Scale) -> Placement:
        """Give the coordinates in which the user reads and writes positions: those of the "box" or of the "table"."""
        if coordinates == "box":
            return Placement(scale=scale)
        if coordinates != "table" or self.origin is None:
            raise AvismError(
                f"{self.name}: the coordinates are 'box', or 'table' for a catalogue that a converter has placed"
            )
        return Placement.of_converted_table(self.origin, self.grid(), scale)

    def in_real_space(self, tracers: Tracers) -> Tracers:
        """Move tracers as the reconstruction moved the run's own, if there was one."""
        if self.origin is None or self.origin.sight is None or self.store.shifts is None:
            return tracers
        return replace(tracers, position=self.origin.sight.moved(tracers.position, self.store.shifts))

    # The input

    @property
    def input_files(self) -> InputFiles | None:
        """The files that the run was made from, or None for results in memory."""
        return self.store.inputs if isinstance(self.store, FolderStore) else None

    @property
    def counts(self) -> dict[str, int]:
        """The numbers of the tracers and of the randoms, by their keys in a header, as far as they are recorded."""
        record = self.store.record
        return {f"n{name}": record[name] for name in ("tracers", "randoms") if record.get(name)}

    @property
    def has_superseded_fields(self) -> bool:
        """Whether this version would grid the same input in another way."""
        return bool(self.store.record.get("superseded"))

    @property
    def searched_volume(self) -> float:
        """The volume of the mask or of the box in Mpc^3, whatever the cuts."""
        filled = self.store.record.get("filled") or self.remembered("filled", lambda: self.uncut.selection.share)
        return float(filled * self.box**3)

    @property
    def gaussian_width(self) -> float | None:
        """The width of the Gaussian density in Mpc, if the run has one and it is known."""
        config, count = self.config, self.counts.get("ntracers")
        if count:
            return config.width_for(count, self.searched_volume / self.box**3) or None
        return (config.is_gaussian and config.density_width) or None

    @property
    def converted_weight(self) -> str:
        """The formula of the weights that the converter applied, or "none"."""
        return (self.origin.weight if self.origin else None) or "none"

    @property
    def finder_weights(self) -> str:
        """The weights of the tracers that the finder was given, as a header names them."""
        origin, weight = self.origin, self.converted_weight
        is_grid = self.known_config is not None and self.known_config.kind == "grid"
        equal_masses = origin.equal_masses if origin else self.store.record.get("equal_masses")
        if is_grid or (origin and origin.is_on_sky) or equal_masses:
            return weight
        return "mass" if weight == "none" else f"mass * ({weight})"

    def read_input(self) -> Snapshot:
        """Read the run's input again. It is refused unless it is known to be unchanged."""
        files = self.input_files
        if files and not files.saved_from_memory:
            files.require_unchanged()
            return open_snapshot(self.config, files.folder, self.snapshot).load(Share())
        particles = self.store.read_tracers()
        if particles is None:
            raise AvismError(
                f"{self.name}: has no tracers, as after an earlier version's `save`; find the voids again, "
                "or give the table of the tracers"
            )
        check_particles(particles, self.box, self.periodic, whole=False)
        mask = self.selection.mask
        randoms = None if mask is None else self.store.read_randoms(self.config)
        return Snapshot(self.redshift or 0.0, particles, mask=mask, randoms=randoms)

    def simulation_snapshot(self) -> Path | None:
        """Give the first file of the input, if that is a simulation's own snapshot. It is refused if it has changed."""
        if self.config.kind != "hdf5" or self.input_files is None:
            return None
        self.input_files.require_unchanged()
        return open_snapshot(self.config, self.input_files.folder, self.snapshot).files[0].resolve()

    def tracers(self) -> Tracers:
        """Read the tracers that the voids were found in, with the finder's weights and any measured velocities."""
        particles = self.read_input().particles
        assert particles is not None
        is_model = self.origin is not None and self.origin.has_reconstructed_velocities
        velocity = None if particles.velocity is None or is_model else particles.velocity * LIGHT_SPEED
        return Tracers(particles.position.astype(float), particles.mass.astype(float), velocity, self.finder_weights)

    def randoms(self, tracer_count: int) -> Tracers:
        """Read the run's randoms. If it has none, make even points that suffice for so many tracers."""
        has_randoms = self.store.mask is not None and not self.config.has_mesh
        randoms = self.store.read_randoms(self.config) if has_randoms else None
        return Tracers(randoms.position, randoms.mass) if randoms else self.selection.even_randoms(tracer_count)
