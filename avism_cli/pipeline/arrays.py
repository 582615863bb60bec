"""Running the finder on arrays in memory, without files."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from typing import get_args

import numpy as np
from numpy.typing import ArrayLike

from ..convert import resolution
from ..convert.galaxies import SkyCuts, redshift_limits
from ..convert.resolution import Choices
from ..convert.series import PlacedTable
from ..convert.survey_box import Survey, prepare_survey
from ..model.catalogue import Found, Levels, Provenance
from ..model.errors import AvismError
from ..model.grid import Array
from ..model.inputs import KeptParticles, Mesh, Particles, Share, Snapshot, Source
from ..model.parameters import (
    LIGHT_SPEED,
    Cosmology,
    DarkEnergy,
    DensityScheme,
    Method,
    Scales,
    Scheme,
    Thresholds,
    settings_given,
)
from ..model.units import public
from ..runfolder.binary import checked_mask
from ..runfolder.checks import OVERHANG, BoxSample, check_particles, require_whole_box
from ..runfolder.config import Config, config_warnings
from ..runfolder.contents import TRACER_NEIGHBOURS
from ..runfolder.origin import Origin
from ..runfolder.record import settings_of
from ..runtime import threads as thread_pool
from ..runtime.progress import timing
from ..sources.files import StrPath
from ..sources.records import as_float32, require_finite
from ..sources.sky_columns import SkyColumns
from ..sources.spec import TableOptions, TableSpec
from ..sources.tables.opening import Tables, as_sources
from ..survey.reconstruction import Aim, Reconstruction
from .budget import require_memory
from .stages import find_in_memory, grid_snapshot

log = logging.getLogger("avism")


@public(positions="length", velocities="velocity", masses="mass", box="length", smoothing="length")
def find_voids_in_particles(
    positions: ArrayLike,
    velocities: ArrayLike | None = None,
    masses: ArrayLike | None = None,
    *,
    box: float,
    cells: int | None = None,
    periodic: bool,
    levels: int = 1,
    density_scheme: DensityScheme | None = None,
    velocity_scheme: Scheme = "sph",
    neighbours: int | None = 32,
    thresholds: Thresholds = Thresholds(),
    cosmology: Cosmology | None = None,
    redshift: float | None = None,
    method: Method | None = None,
    smoothing: float | None = None,
    scales: Scales = "mpc",
    threads: int | None = None,
) -> list[Found]:
    """Find the voids among particles in memory. No file is written.

    Parameters
    ----------
    positions : array of shape (n, 3)
        In comoving Mpc, from -box/2 to box/2, or from 0 to box. The voids are in a box that is centred on 0, and
        ``coordinates="table"`` of the analyses gives them the origin of these positions.
    velocities : array of shape (n, 3), optional
        Peculiar velocities in km/s. Without them, the divergence comes from linear theory.
    masses : array of shape (n,), optional
        In Msun. Without them, the particles share the matter of the box equally.
    box : float
        The side of the box in comoving Mpc.
    cells : int, optional
        The number of cells along each side of the first level. By default, the cells follow the particles' spacing as
        in `convert_particles`.
    periodic : bool
        Whether the box wraps at its faces.
    levels : int
        The number of grids. Each has twice as many cells along a side as the one before, and holds its sub-voids.
    density_scheme : {"sph", "gaussian", "tsc"}, optional
        How the tracers are put on the grid. The default is "sph", but "gaussian" for "isotropic" without velocities.
    velocity_scheme : {"sph", "tsc"}
        The same for their velocities. With a Gaussian density, they get that Gaussian too.
    neighbours : int or None
        The number of neighbours for SPH. None takes the 16 of `convert_particles`.
    thresholds : Thresholds
        What counts as a void.
    cosmology : Cosmology or flat astropy cosmology, optional
        The Hubble constant and the density of matter. By default, h = 0.678 and Omega_m = 0.31 are assumed.
    redshift : float, optional
        The redshift of the box. By default, 0 is assumed.
    method : {"avism", "isotropic", "fortran"}, optional
        The default is "isotropic", whose voids do not show the grid. "avism" is the method of the AVISM paper, and
        "fortran" also repeats the errors of avism.x.
    smoothing : float, optional
        The smoothing of the watershed in Mpc, for "isotropic". The default is 8 Mpc, adapted to the input.
    scales : {"mpc", "mpc/h"}
        With "mpc/h", every default length and gradient is fixed in Mpc/h, at the value that it has for h = 0.678.
        A threshold or a smoothing that you give stays in Mpc.
    threads : int, optional
        The number of threads. The default is that of `run`.

    Returns
    -------
    list of Found
        One for each level, the coarsest first. Every analysis takes this list, and it has the method `voids`.

    Examples
    --------
    >>> (found,) = avism_cli.find_voids_in_particles(positions, velocities, box=300, cells=128, periodic=True)
    """
    if velocity_scheme not in get_args(Scheme):
        raise AvismError(f"the velocity's scheme is 'sph' or 'tsc', not {velocity_scheme!r}")
    neighbours = TRACER_NEIGHBOURS if neighbours is None else neighbours
    choices = Choices(method, density_scheme, cells, scales, settings_given(thresholds, smoothing), levels)
    config = replace(
        _config_of(box, periodic, cosmology, redshift),
        coarse_size=(resolution.COARSEST_GRID,) * 3,
        has_velocity=velocities is not None,
        velocity_scheme=velocity_scheme,
        neighbours=neighbours,
    )
    config = choices.with_method(config, velocities is not None).checked()
    count, epoch = len(np.atleast_1d(positions)), redshift or 0.0
    if count < (neighbours if config.schemes.uses_sph else 1):
        raise AvismError(f"{count} particles are fewer than the {neighbours} neighbours; lower the neighbour count")
    config = resolution.for_tracers(config, count, 1.0, choices)

    mass = np.asarray(config.cosmology.background_density * box**3 / count if masses is None else masses)
    positions, origin = np.asarray(positions), None
    if (
        positions.dtype.kind in "fiu"
        and positions.min() >= -OVERHANG * box
        and positions.max() > (0.5 + OVERHANG) * box
    ):
        log.info("the positions run from 0 to L, and the voids are given in a box that is centred on 0")
        positions = positions - box / 2
        spec = TableSpec("cartesian", "x,y,z", (-box / 2,) * 3, cosmology=config.cosmology, redshift=max(epoch, 0.0))
        origin = Origin(**vars(spec), even_randoms=True, equal_masses=masses is None)
    given = positions, None if velocities is None else np.asarray(velocities), mass

    def load(share: object) -> Snapshot:
        particles = Particles(
            _copy("positions", given[0], (count, 3)),
            None if given[1] is None else _copy("velocities", given[1], (count, 3)) / LIGHT_SPEED,
            _copy("masses", np.full(count, mass) if masses is None else mass, (count,)),
        )
        return Snapshot(max(epoch, 0.0), particles)

    return _find(config, Source([], epoch, load, count), threads, origin, given=given)


@public(velocity="velocity", box="length", smoothing="length")
def find_voids_in_fields(
    delta: ArrayLike,
    velocity: ArrayLike | None = None,
    *,
    box: float,
    periodic: bool,
    divergence: ArrayLike | None = None,
    levels: int = 1,
    mask: ArrayLike | None = None,
    thresholds: Thresholds = Thresholds(),
    cosmology: Cosmology | None = None,
    redshift: float | None = None,
    method: Method | None = None,
    smoothing: float | None = None,
    scales: Scales = "mpc",
    threads: int | None = None,
) -> list[Found]:
    """Find the voids in gridded fields in memory. No file is written.

    Parameters
    ----------
    delta : array of shape (N, N, N)
        The density contrast, indexed [x, y, z].
    velocity : array of shape (3, N, N, N), optional
        The peculiar velocity in km/s. Without it, the divergence comes from linear theory.
    box : float
        The side of the box in comoving Mpc.
    periodic : bool
        Whether the box wraps at its faces.
    divergence : array of shape (N, N, N), optional
        In c/Mpc, in place of the velocity. With the `delta` and the `divergence` of a `Map`, it is searched again.
    levels : int
        The number of grids. The last is the input's own, and each one before it has half as many cells along a side.
    mask : array, optional
        Positive inside a survey. It has the shape of the first level.
    thresholds : Thresholds
        What counts as a void.
    cosmology : Cosmology or flat astropy cosmology, optional
        The Hubble constant and the density of matter. By default, h = 0.678 and Omega_m = 0.31 are assumed.
    redshift : float, optional
        The redshift of the box. By default, 0 is assumed.
    method : {"avism", "isotropic", "fortran"}, optional
        The default is "isotropic", whose voids do not show the grid. "avism" is the method of the AVISM paper, and
        "fortran" also repeats the errors of avism.x.
    smoothing : float, optional
        The smoothing of the watershed in Mpc, for "isotropic". The default is 8 Mpc, adapted to the input.
    scales : {"mpc", "mpc/h"}
        With "mpc/h", every default length and gradient is fixed in Mpc/h, at the value that it has for h = 0.678.
        A threshold or a smoothing that you give stays in Mpc.
    threads : int, optional
        The number of threads. The default is that of `run`.

    Returns
    -------
    list of Found
        One for each level, the coarsest first. Every analysis takes this list, and it has the method `voids`.

    Examples
    --------
    >>> coarse, fine = avism_cli.find_voids_in_fields(delta, velocity, box=300, periodic=True, levels=2)
    """
    shape = np.shape(delta)
    if len(shape) != 3 or len(set(shape)) > 1:
        raise AvismError(f"delta has the shape {shape}, not (N, N, N)")
    if velocity is not None and divergence is not None:
        raise AvismError("give the velocity or its divergence, not both")
    config = replace(
        _config_of(box, periodic, cosmology, redshift),
        survey=mask is not None,
        has_velocity=velocity is not None or divergence is not None,
    )
    choices = Choices(method, scales=scales, given=settings_given(thresholds, smoothing), levels=levels)
    config, epoch = resolution.for_grid(config, shape[0], choices), redshift or 0.0

    def load(share: object) -> Snapshot:
        flow = None if velocity is None else np.asarray(velocity)
        if flow is not None and flow.shape != (3, *shape):
            raise AvismError(f"the velocity has the shape {flow.shape}, not {(3, *shape)}")
        components = None if flow is None else [_copy("the velocity", part, shape) / LIGHT_SPEED for part in flow]
        inside = None if mask is None else checked_mask(_copy("the mask", mask, config.grids[0].shape))
        contrast = _copy("delta", delta, shape)
        if contrast.min() >= 0 and contrast.any():
            raise AvismError("delta is nowhere negative, as a density is; give density / density.mean() - 1")
        given = None if divergence is None else _copy("the divergence", divergence, shape)
        return Snapshot(max(epoch, 0.0), mesh=Mesh(contrast + np.float32(1), components, divergence=given), mask=inside)

    return _find(config, Source([], epoch, load, mesh_values=4 * shape[0] ** 3), threads)


@public(
    ra="table",
    dec="table",
    redshift="table",
    weights="table",
    randoms="table",
    like="table",
    min_latitude="angle",
    smoothing="length",
    reconstruction_smoothing="length",
)
def find_voids_in_survey(
    ra: ArrayLike,
    dec: ArrayLike,
    redshift: ArrayLike,
    weights: ArrayLike | None = None,
    *,
    like: Found | Sequence[Found] | None = None,
    randoms: Tables = None,
    mask: StrPath | None = None,
    veto: StrPath | Sequence[StrPath] = (),
    min_latitude: float | None = None,
    min_redshift: float | None = None,
    max_redshift: float | None = None,
    bias: float | None = None,
    reconstruction_smoothing: float | Aim | None = None,
    cells: int | None = None,
    levels: int = 1,
    thresholds: Thresholds = Thresholds(),
    cosmology: Cosmology | None = None,
    w0: float = -1.0,
    wa: float = 0.0,
    method: Method | None = None,
    density_scheme: DensityScheme | None = None,
    smoothing: float | None = None,
    scales: Scales = "mpc",
    threads: int | None = None,
) -> list[Found]:
    """Find the voids of a redshift survey in memory, as `convert_survey` and `run` do with files.

    Parameters
    ----------
    ra, dec : array of shape (n,)
        Right ascension and declination in degrees, or as astropy quantities.
    redshift : array of shape (n,)
        The galaxies' redshifts.
    weights : array of shape (n,), optional
        The galaxies' weights.
    like : Found or list of Found, optional
        The result for another mock of the survey. These galaxies then share its box, mask, randoms and settings, as
        with `convert_survey(each=True)`, and no other option but `threads` may be given.
    randoms : table or list of tables, optional
        The random catalogue, with RA, Dec and redshift. Without it, randoms are made from the footprint and n(z).
    mask : path, optional
        The completeness as a HEALPix map, a healsparse map, a MOC or mangle polygons.
    veto : path or list of paths
        Masks in the same formats. The sky is left out wherever one of them is positive.
    min_latitude : float, optional
        Leave out the sky within so many degrees of the Galactic plane.
    min_redshift, max_redshift : float, optional
        Leave out the galaxies beyond these redshifts. By default, the survey ends where it becomes too sparse.
    bias : float, optional
        The galaxies' linear bias. If it is given, the galaxies are moved to real space.
    reconstruction_smoothing : float or {"positions", "isotropy"}, optional
        The smoothing of the reconstruction in Mpc, or its aim. The default, "isotropy", makes the stacked voids round,
        as a fit of their quadrupole needs. "positions" puts single objects nearest to their true places.
    cells : int, optional
        The number of cells along each side of the first level. The default follows the galaxies' spacing.
    levels : int
        The number of grids. Each has twice as many cells along a side as the one before, and holds its sub-voids.
    thresholds : Thresholds
        What counts as a void.
    cosmology : Cosmology or flat astropy cosmology, optional
        The Hubble constant and the density of matter. By default, h = 0.678 and Omega_m = 0.31 are assumed.
    w0, wa : float
        The equation of state of dark energy, w = w0 + wa (1 - a).
    method : {"avism", "isotropic", "fortran"}, optional
        The default is "isotropic", whose voids do not show the grid. "avism" is the method of the AVISM paper, and
        "fortran" also repeats the errors of avism.x.
    density_scheme : {"sph", "gaussian", "tsc"}, optional
        How the tracers are put on the grid. The default is "sph", but "gaussian" for "isotropic" without velocities.
    smoothing : float, optional
        The smoothing of the watershed in Mpc. The default follows the galaxies' spacing.
    scales : {"mpc", "mpc/h"}
        With "mpc/h", every default length and gradient is fixed in Mpc/h, at the value that it has for h = 0.678.
        A threshold or a smoothing that you give stays in Mpc.
    threads : int, optional
        The number of threads. The default is that of `run`.

    Returns
    -------
    list of Found
        One for each level, the coarsest first. Every analysis takes this list, and it has the method `voids`.

    Examples
    --------
    >>> survey = avism_cli.find_voids_in_survey(ra, dec, redshift)
    """
    table = {"ra": ra, "dec": dec, "z": redshift, **({} if weights is None else {"weight": weights})}
    if like is not None:
        others = (
            mask,
            min_latitude,
            min_redshift,
            max_redshift,
            bias,
            cells,
            cosmology,
            method,
            density_scheme,
            smoothing,
        )
        is_plain = (levels, thresholds, w0, wa, scales) == (1, Thresholds(), -1, 0, "mpc")
        if not is_plain or veto or any(each is not None for each in (randoms, reconstruction_smoothing, *others)):
            raise AvismError("`like` sets the selection, the cosmology and the finder; leave the other options out")
        survey = _survey_of(like)
        return _find_in_survey(survey, survey.place_mock([table], None), threads)
    config = _config_of(1, False, cosmology, 0.0)
    options = TableOptions(
        "sky",
        sky=SkyColumns(kind="redshift", angle_unit=None if hasattr(ra, "unit") else "deg"),
        hubble=config.hubble,
        omega_matter=config.omega_matter,
        dark_energy=DarkEnergy(w0, wa),
        redshift_range=redshift_limits(min_redshift, max_redshift),
    )
    survey = prepare_survey(
        options,
        table,
        SkyCuts(mask, None, None, min_latitude, randoms, vetoes=as_sources(veto) if veto else ()),
        Reconstruction.of(bias, reconstruction_smoothing, False),
        config,
        Choices(method, density_scheme, cells, scales, settings_given(thresholds, smoothing), levels),
        seed=0,
    )
    return _find_in_survey(survey, survey.first, threads)


def _survey_of(like: Found | Sequence[Found]) -> Survey:
    first = like[0] if isinstance(like, list | tuple) and like else like
    if not (isinstance(first, Found) and first.context and first.context.survey):
        raise AvismError("`like` takes what find_voids_in_survey has returned in this process, and no pickled copy")
    return first.context.survey


def _find_in_survey(survey: Survey, placed: PlacedTable, threads: int | None) -> list[Found]:
    selection = survey.selection
    assert selection.randoms is not None
    catalogues = placed.tracers, selection.randoms

    def load(share: object) -> Snapshot:
        galaxies, points = (
            Particles(np.array(each.position, np.float32, order="C"), None, each.weight.astype(np.float32))
            for each in catalogues
        )
        return Snapshot(float(np.float32(placed.redshift)), galaxies, mask=selection.mask, randoms=points)

    source = Source([], placed.redshift, load, len(placed.tracers), len(selection.randoms), filled=selection.share)
    return _find(survey.config, source, threads, placed.origin, placed.shifts, survey=survey)


def _config_of(box: float, periodic: bool, cosmology: Cosmology | None, redshift: float | None) -> Config:
    assumed = [*(("hubble", "omega-matter") if cosmology is None else ()), *(("redshift",) if redshift is None else ())]
    return Config.of(box, periodic, cosmology or Cosmology(), assumed)


def _copy(name: str, values: ArrayLike, shape: tuple[int, ...]) -> Array:
    """Make a float32 copy with its axes reversed, which is the package's order."""
    array = np.asarray(values)
    if array.shape != shape:
        raise AvismError(f"the shape of {name} is {array.shape}, not {shape}")
    if array.ndim < 3:
        return as_float32(array.T, name)
    copy = np.empty(shape[::-1], np.float32)

    def transpose(y: int) -> None:  # a plane at a time stays in the cache
        with np.errstate(over="ignore", invalid="ignore"):
            copy[:, y] = np.array(array[:, y], np.float32).T

    thread_pool.each(transpose, range(shape[1]))
    require_finite(copy, name)
    return copy


def _find(
    config: Config,
    source: Source,
    threads: int | None,
    origin: Origin | None = None,
    shifts: Array | None = None,
    given: tuple[Array, Array | None, Array] | None = None,
    survey: Survey | None = None,
) -> list[Found]:
    """Run the finder. `given` are the caller's positions, velocities and masses, if the input is made from them."""
    if not -1 < source.redshift < np.inf:
        raise AvismError(f"the redshift is {source.redshift}; it must be finite and above -1")
    count = thread_pool.choose(threads)[0]
    require_memory(config, source, count)
    with thread_pool.using(count), timing():
        config, snapshot = replace(config, write_cubes=True), source.load(Share())
        tracers = None if snapshot.particles is None else KeptParticles.of(snapshot.particles, given)
        randoms = None if snapshot.randoms is None else KeptParticles.of(snapshot.randoms)
        if given and snapshot.particles:
            check_particles(snapshot.particles, config.box, config.periodic)
            require_whole_box([BoxSample.of(snapshot.particles)], config)
        for warning in config_warnings(
            config, source.particles, 1.0 if snapshot.mask is None else float(snapshot.mask.mean())
        ):
            log.warning("%s", warning)
        if snapshot.mask is not None:
            source = replace(source, filled=np.count_nonzero(snapshot.mask) / snapshot.mask.size)
        record = {
            **source.recorded,
            "redshift": float(snapshot.redshift),
            "settings": settings_of(config),
            "origin": origin and origin.as_stored(),
            "equal_masses": given is not None and given[2].ndim == 0,
        }
        provenance = Provenance(record, snapshot.mask, tracers, randoms, shifts, survey)
        fields = grid_snapshot(snapshot, config, source, origin)
        del snapshot
        return Levels(find_in_memory(fields, config, provenance))
