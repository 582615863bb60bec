"""The header of a result table. Its keys have at most eight characters, as FITS requires."""

from contextlib import suppress
from typing import Any

import numpy as np

from ..model.catalogue import geometric_centres
from ..model.errors import AvismError
from ..model.grid import Array
from ..model.parameters import Cosmology
from ..model.units import Scale
from ..results.columns import HEADER
from ..results.run import Run
from ..runfolder.config import Config

FORMAT = 2
Header = dict[str, Any]

FINDER_KEYS = ("cells", "nngb", "width", "smooth", "gradient", "rmin", "rparent")  # the settings that have a scale
# For each option that nobody may have stated, the value that is then assumed, and the keys that would state it.
_ASSUMED = {
    "hubble": f"h = {Cosmology.hubble}",
    "omega-matter": f"Omega_m = {Cosmology.omega_matter}",
    "redshift": "z = 0",
    "mass-unit": "masses in Msun",
}
_KEYS = {"hubble": ["hubble"], "omega-matter": ["omega_m"], "redshift": ["redshift", "zeff"]}


def header_of(run: Run, scale: Scale, level: int | None = None, centres: Array | None = None) -> Header:
    """Make the header for a table of one `level`, or of all levels. What is not known is left out.

    `centres` (n, 3) are those of the voids that the table describes, if these are not the run's own.
    """
    has_own_voids, config = centres is None, run.known_config
    if centres is None:
        levels = run.levels if level is None else [run.level(level)]
        centres = np.vstack([geometric_centres(each.voids) for each in levels])
    header = {
        "format": FORMAT,
        "hubble": run.hubble,
        "omega_m": config and config.omega_matter,
        "redshift": run.redshift,
        "box": run.box * scale.per_mpc,
        "boxunit": scale.length,
        "periodic": config and config.periodic,
        "method": config and config.method,
        "version": run.version,
        "cuts": str(run.cuts),
        "nvoids": len(centres),
    }
    # If the folder was converted again, an analysis that needs no origin goes on without these keys.
    with suppress(AvismError):
        header |= _about_tracers(run, scale)
        header["volume"] = run.searched_volume * scale.per_mpc**3
        header["zeff"] = _mean_redshift(run, centres)
    if has_own_voids and config:
        header |= _about_finder(run, scale, level)
    if level is not None and len(run.levels) > 1:
        header["level"] = level
    if config and config.assumptions:
        header["assumed"] = "; ".join(_ASSUMED.get(option, option) for option in config.assumptions)
    unknown = [key for option in run.unknown_options for key in _KEYS.get(option, ())]
    return {name: header[name] for name in HEADER if header.get(name) is not None and name not in unknown}


def _about_tracers(run: Run, scale: Scale) -> Header:
    origin = run.origin
    header = {"weights": run.finder_weights, "recon": run.is_reconstructed, **run.counts}
    if origin:
        header["minmass"] = origin.min_mass
    if origin and origin.is_on_sky:
        header["zmin"], header["zmax"] = origin.redshift_limits
        header["area"] = origin.footprint and origin.footprint.area
    if origin and not origin.dark_energy.is_constant:
        header |= {"w0": origin.w0, "wa": origin.wa}
    if origin and origin.reconstruction:
        made = origin.reconstruction
        header |= {
            "rsmooth": made.smoothing * scale.per_mpc,
            "raim": made.aim,
            "bias": made.bias,
            "growth": made.growth,
        }
    return header


def _mean_redshift(run: Run, centres: Array) -> float | None:
    origin = run.origin
    if origin is None or not origin.is_on_sky:
        return run.redshift
    return float(origin.redshift_at(np.linalg.norm(centres - origin.offset, axis=1)).mean()) if len(centres) else None


def _about_finder(run: Run, scale: Scale, level: int | None) -> Header:
    config, per_mpc, first = run.config, scale.per_mpc, run.uncut.level().number
    lengths = {
        "width": run.gaussian_width,
        "smooth": None if config.ignores("smoothing") else config.smoothing / 2 ** (run.level(level).number - first),
        "rmin": config.min_radius,
        "rparent": None if config.ignores("min_parent_radius") else config.min_parent_radius,
    }
    has_default_mass = config.kind == "hdf5" and config.part_type == 2 and config.dark_matter_mass
    return {name: length * per_mpc for name, length in lengths.items() if length is not None} | {
        "input": config.kind,
        "parttype": matter_of(config),
        "partmass": config.dark_matter_mass if has_default_mass else None,
        "levels": ",".join(map(str, config.levels)),
        "cells": run.level(level).cells,
        "scheme": "gaussian" if config.is_gaussian else config.schemes.density or "grid",
        "vscheme": velocity_source(run),
        "nngb": None if config.ignores("neighbours") else config.neighbours,
        "cosmean": config.cosmic_mean or None,
        "dcentre": config.centre_threshold,
        "dedge": config.edge_threshold,
        "gradient": config.gradient_threshold / per_mpc,
        "divmin": config.divergence_threshold,
    }


def matter_of(config: Config) -> str | None:
    """Name the matter that a config takes of a simulation, if it says."""
    if config.kind == "masclet":
        return f"{config.masclet_density} (density), {config.masclet_divergence} (divergence)"
    if config.kind == "hdf5":
        return "gas" if config.part_type == 1 else "dark matter"
    return "all matter" if config.total_matter else None


def velocity_source(run: Run) -> str:
    config, origin = run.config, run.known_origin
    if not (config.has_velocity or config.kind == "masclet"):
        return "linear theory"
    scheme = "gaussian" if config.is_gaussian else config.schemes.velocity or "grid"
    return f"{scheme}, reconstructed" if origin and origin.has_reconstructed_velocities else scheme
