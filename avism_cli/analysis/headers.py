"""The header of a result table. Its keys have at most eight characters, as FITS requires."""

from contextlib import suppress
from typing import Any

import numpy as np

from ..model.catalogue import geometric_centres
from ..model.errors import AvismError
from ..model.grid import Array
from ..model.parameters import Cosmology
from ..model.units import Scale, Units
from ..results.run import Run

Header = dict[str, Any]

FINDER_KEYS = ("cells", "nngb", "width", "smooth", "gradient", "rmin")  # the settings that have a scale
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
        "hubble": run.hubble,
        "omega_m": config and config.omega_matter,
        "redshift": run.redshift,
        "box": run.box * scale.per_mpc,
        "boxunit": scale.length,
        "method": config and config.method,
        "version": run.version,
        "cuts": str(run.cuts),
        "nvoids": len(centres),
    }
    # If the folder was converted again, an analysis that needs no origin goes on without these keys.
    with suppress(AvismError):
        header |= _about_tracers(run, scale)
        header["zeff"] = _mean_redshift(run, centres)
    if has_own_voids and config:
        header |= _about_finder(run, scale, level)
    if level is not None and len(run.levels) > 1:
        header["level"] = level
    if config and config.assumptions:
        header["assumed"] = "; ".join(_ASSUMED.get(option, option) for option in config.assumptions)
    unknown = [key for option in run.unknown_options for key in _KEYS.get(option, ())]
    return {name: value for name, value in header.items() if value is not None and name not in unknown}


def _about_tracers(run: Run, scale: Scale) -> Header:
    origin = run.origin
    header = {"weights": run.finder_weights, "recon": run.is_reconstructed}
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
    config = run.config
    smoothing = config.smoothing / 2 ** (run.level(level).number - run.level().number)
    return {
        "cells": run.level(level).cells,
        "nngb": None if config.ignores("neighbours") else config.neighbours,
        "scheme": "gaussian" if config.is_gaussian else None,
        "width": config.density_width * scale.per_mpc if config.is_gaussian and config.density_width else None,
        "smooth": None if config.ignores("smoothing") else smoothing * scale.per_mpc,
        "gradient": config.gradient_threshold / scale.per_mpc,
        "rmin": config.min_radius * scale.per_mpc,
    }


def divergence_unit(run: Run, units: Units | None) -> str:
    unit = run.scale(units).name("c/Mpc")
    return unit if run.has_velocities else unit.replace("/Mpc", "/(273 Mpc)")
