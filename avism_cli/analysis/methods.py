"""A paragraph for a paper that says how a run's voids were found. Each statement comes from the run's own record."""

from collections.abc import Iterator

from ..model.parameters import LIGHT_SPEED, LINEAR_UNIT
from ..model.units import Scale, Units, public
from ..results.output import AnyRun, as_run
from ..results.run import Run
from .headers import header_of, matter_of, velocity_source

_PAPER = "Monllor-Berbegal et al. 2025"
_REFERENCE = (
    "Reference: Monllor-Berbegal, Ó., Vallés-Pérez, D., Planelles, S., & Quilis, V. 2025, A&A, 704, A24, "
    "doi:10.1051/0004-6361/202554513"
)
_SCHEMES = {"sph": "SPH", "tsc": "triangular-shaped clouds"}
_OF_MASCLET = {"all": "the gas and the dark matter", "gas": "the gas", "dark matter": "the dark matter"}


@public()
def methods(output: AnyRun, *, units: Units = "mpc") -> str:
    """Describe how the voids were found, in a paragraph for a paper.

    It gives the data, the selection, the density, the rule at which a void ends, the cuts and the reference.

    Parameters
    ----------
    output : path, Output, Found or list of Found
        A finished run, or what `select` returns.
    units : {"mpc", "mpc/h"}
        The unit of lengths.

    Returns
    -------
    str
        The paragraph, and below it the reference.

    Examples
    --------
    >>> print(avism_cli.methods("survey", units="mpc/h"))
    """
    run = as_run(output)
    return f"{' '.join(_Paragraph(run, run.scale(units)).sentences())}\n\n{_REFERENCE}"


class _Paragraph:
    """Each method yields the sentences on one step."""

    def __init__(self, run: Run, scale: Scale) -> None:
        self._run, self._config, self._origin, self._scale = run, run.config, run.origin, scale
        self._header = header_of(run, scale)
        self._is_on_sky = run.sky_origin is not None
        self._objects = "tracers" if self._config.kind == "particles" else "particles"
        if self._is_on_sky:
            self._objects = "galaxies"

    def sentences(self) -> Iterator[str]:
        yield from self._program()
        yield from self._sample() if self._is_on_sky else self._box()
        if self._config.survey:
            yield from self._selection()
        yield from self._reconstruction()
        yield from self._density()
        yield self._divergence()
        yield from self._search()
        yield f"This gives {_counted(self._run.uncut)}."
        if self._run.cuts.conditions:
            yield f"The condition {self._run.cuts} keeps {_counted(self._run)}."

    def _length(self, mpc: float) -> str:
        return f"{mpc * self._scale.per_mpc:.4g} {self._scale.length}"

    def _number(self, key: str) -> str:
        return f"{self._header[key]:,} " if key in self._header else ""

    @property
    def _cosmology(self) -> str:
        names = {"hubble": "h", "omega_m": "Omega_m", "w0": "w0", "wa": "wa"}
        return ", ".join(f"{name} = {self._header[key]:.5g}" for key, name in names.items() if key in self._header)

    def _program(self) -> Iterator[str]:
        config, version = self._config, self._run.version
        program = f"avism {version}" if version else "avism"
        if version is None and config.rules.avism_x:
            yield f"Voids were found with AVISM ({_PAPER})."
        elif config.rules.splits:
            yield (
                f"Voids were found with {program} and its method '{config.method}', which has the thresholds of AVISM "
                f"({_PAPER}), but differs from that published method as stated below."
            )
        elif config.rules.avism_x:
            yield f"Voids were found with {program}, reproducing the original program of AVISM ({_PAPER})."
        else:
            yield f"Voids were found with {program} and the published method of AVISM ({_PAPER})."
            if config.survey:
                yield "Unlike in the original program, the divergence and the walls use only cells inside the mask."
            elif config.meets_errors_of_avism_x:
                yield "Unlike in the original program, the SPH density wraps at the periodic faces."

    def _sample(self) -> Iterator[str]:
        header, count = self._header, self._number("ntracers")
        words = [f"The sample has {count}galaxies" if count else "The sample is a redshift survey"]
        words += [
            f"{word} z = {header[key]:.4g}" for key, word in (("zmin", "from"), ("zmax", "up to")) if key in header
        ]
        words += [f"in {header['area']:,.0f} square degrees"] if "area" in header else []
        yield " ".join(words) + "."
        if self._origin and self._origin.position:
            yield f"Their positions were given, and their redshifts follow in a flat universe with {self._cosmology}."
        else:
            yield f"Redshifts were turned into comoving distances in a flat universe with {self._cosmology}."

    def _box(self) -> Iterator[str]:
        config, origin, count = self._config, self._origin, self._number("ntracers")
        what = {
            "grid": f"a density field on {config.input_size[0]}^3 cells",
            "masclet": "a MASCLET snapshot",
            "hdf5": f"{count}{matter_of(config)} particles",
            "particles": f"{count}{'particles of all matter' if config.total_matter else 'tracers'}",
        }[config.kind]
        epoch = f" at z = {self._header['redshift']:.4g}" if "redshift" in self._header else ""
        kind = "a periodic" if config.periodic else "an open"
        yield f"The input consists of {what}{epoch}, in {kind} box with a comoving side of {self._length(config.box)}."
        if origin and origin.min_mass:
            mass = origin.min_mass * self._scale.per_mpc
            yield f"Tracers below {mass:.3g} {'Msun/h' if self._scale.hubble else 'Msun'} were left out."
        if origin and origin.subhaloes is not None:
            yield f"Subhaloes were {'included' if origin.subhaloes else 'left out'}."
        if self._cosmology:
            yield f"The cosmology has {self._cosmology}."

    def _selection(self) -> Iterator[str]:
        origin = self._origin
        if origin and (sky := origin.footprint):
            made = "is that of the survey's mask" if sky.source == "mask" else f"was estimated from the {sky.source}"
            less = [f"{sky.vetoes} veto mask{'s' if sky.vetoes > 1 else ''}"] if sky.vetoes else []
            less += [f"the Galactic latitudes |b| < {sky.min_latitude:.3g} degrees"] if sky.min_latitude else []
            yield f"The footprint {made}{', less ' if less else ''}{' and '.join(less)}."
        unit = "(Mpc/h)^3" if self._scale.hubble else "Mpc^3"
        yield f"Voids were sought within a mask of {self._header['volume']:.3g} {unit}."
        if self._config.has_mesh:
            return
        points = "random points"
        if origin and origin.even_randoms:
            follow = "follow the footprint and a smooth fit to n(z)" if self._is_on_sky else "fill that mask evenly"
            points = f"quasi-random points that {follow}"
        elif origin:
            points = "points of the survey's random catalogue"
        yield f"The expected density comes from {self._number('nrandoms')}{points}."

    def _reconstruction(self) -> Iterator[str]:
        origin, moved = self._origin, f"The {self._objects} were moved to real space by linear theory"
        if origin and (made := origin.reconstruction):
            yield (
                f"{moved}, with a bias of {made.bias:g}, a growth rate of {made.growth:.3g} and a Gaussian smoothing "
                f"of {self._length(made.smoothing)}; this step is not part of AVISM."
            )
        elif self._run.is_reconstructed:
            yield f"{moved}; this step is not part of AVISM."
        elif self._is_on_sky and origin and origin.position is None:
            yield "The redshifts were used as given, with no correction for peculiar velocities."

    def _density(self) -> Iterator[str]:
        run, config = self._run, self._config
        cells = f"{config.grids[0].cells}^3 cells of {self._length(config.grids[0].spacing)}"
        if config.kind == "grid":
            yield f"The field was {'searched on its' if config.min_level == 0 else 'averaged onto'} {cells}."
        elif config.kind == "masclet":
            yield f"The density is that of {_OF_MASCLET[config.masclet_density]}, on {cells}."
        if config.schemes.density is None:
            return
        scheme = _SCHEMES[config.schemes.density]
        if config.schemes.density == "sph":
            scheme += f" with {config.neighbours} neighbours"
        if config.is_gaussian:
            width = run.gaussian_width
            scheme = f"a Gaussian with a width of {self._length(width) if width else '0.8 mean spacings'}"
        weights = run.finder_weights
        if weights == "mass" and self._origin is None and config.kind == "particles":
            weights = "their masses or weights in the input"
        elif weights not in ("mass", "none"):
            weights = f"'{weights}' of the input"
        weighted = "with equal weights" if weights == "none" else f"weighted by {weights}"
        yield f"The {self._objects} were put on {cells}, {weighted}, using {scheme}."
        if config.is_gaussian:
            widens = config.survey and (self._origin is None or self._is_on_sky) and not run.has_superseded_fields
            more = ", and widens where the galaxies are sparser than on average" if widens else ""
            yield f"This Gaussian is not part of AVISM{more}."
        if config.cosmic_mean:
            yield "The density contrast delta is relative to the cosmic mean."
        elif config.survey and not config.has_mesh:
            yield "The density contrast delta is relative to the expected density, and has a mean of 0 in the mask."

    def _divergence(self) -> str:
        config, origin = self._config, self._origin
        if velocity_source(self._run) == "linear theory":
            return "The velocity divergence was taken from linear theory, so it is proportional to -delta."
        if config.kind == "masclet":
            which = "the smaller of those" if config.masclet_divergence == "all" else "that"
            return f"The velocity divergence is {which} of {_OF_MASCLET[config.masclet_divergence]}."
        if config.kind == "grid":
            return "The velocity divergence is that of the given flow."
        velocities = "reconstructed velocities" if origin and origin.has_reconstructed_velocities else "velocities"
        scheme = "the same Gaussian" if config.is_gaussian else _SCHEMES[config.velocity_scheme]
        return f"The velocity divergence comes from the {velocities} of the {self._objects}, gridded with {scheme}."

    def _search(self) -> Iterator[str]:
        config, scale = self._config, self._scale
        unit = LINEAR_UNIT if velocity_source(self._run) == "linear theory" else float(LIGHT_SPEED)
        divergence = config.divergence_threshold * unit
        stops = f"the divergence falls to {divergence:.3g} km/s/Mpc" if divergence else "the flow stops expanding"
        if unit == LINEAR_UNIT and not divergence:
            stops += " (which is at delta = 0)"
        yield (
            f"Seeds are the expanding cells with delta < {config.centre_threshold:g}. A void ends at the cells where "
            f"{stops}, delta reaches {config.edge_threshold:g}, or the gradient of delta exceeds "
            f"{config.gradient_threshold / scale.per_mpc:.3g} per {scale.length}."
        )
        if config.rules.spheres:
            yield "In place of AVISM's merged cubes, a sphere is grown around every seed up to the nearest such cell."
        else:
            yield "Cubes are grown from the seeds up to such cells, and are merged from the largest to the smallest."
        if config.rules.splits:
            yield (
                "Their union is split into voids by a watershed of ln(1 + delta), smoothed with a Gaussian of "
                f"{self._length(config.smoothing)}; this step is not part of AVISM."
            )
        smallest = self._length(config.min_radius)
        yield f"Voids of fewer than 10 cells, or with an effective radius below {smallest}, were removed."
        if len(config.levels) > 1:
            grids = " and ".join(f"{grid.cells}^3" for grid in config.grids[1:])
            halved = ", with the smoothing halved on each finer grid" if config.rules.splits else ""
            yield (
                f"The search was repeated on {grids} cells for the sub-voids of each void with a radius of at least "
                f"{self._length(config.min_parent_radius)}{halved}."
            )


def _counted(run: Run) -> str:
    first, *others = (f"{len(level.voids):,}" for level in run.levels)
    return f"{first} voids" + "".join(f" and {count} sub-voids" for count in others)
