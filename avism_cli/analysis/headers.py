"""The header of a result table. Its keys have at most eight characters, as FITS requires."""

from contextlib import suppress
from typing import Any

import numpy as np

from ..model.catalogue import geometric_centres
from ..model.errors import AvismError
from ..model.grid import Array
from ..outputs.results import FinishedRun
from ..outputs.subset import cuts_of
from .scale import Scale
from .sources_of_run import config_of, finder_weights

Header = dict[str, Any]

FINDER_KEYS = ("cells", "nngb", "smooth", "gradient", "rmin")  # the settings that have a scale


def header_of(results: FinishedRun, scale: Scale, level: int | None = None, centres: Array | None = None) -> Header:
    """For a table of one `level`, or of all levels. What is not known is left out.

    `centres` (n, 3) are those of the voids that the table describes, if these are not the run's own.
    """
    levels = results.levels if level is None else [results.level(level)]
    settings = _about_finder(results, scale) if centres is None and results.settings else {}
    if centres is None:
        centres = np.vstack([geometric_centres(each.voids) for each in levels])
    header = {
        "hubble": results.settings.get("hubble"),
        "omega_m": results.settings.get("omega_matter"),
        "redshift": results.redshift,
        "box": results.level().box * scale.per_mpc,
        "boxunit": scale.length,
        "method": results.settings.get("method"),
        "version": results.version,
        "cuts": str(cuts_of(results)),
        "nvoids": len(centres),
    }
    with suppress(
        AvismError
    ):  # the folder was converted again, and an analysis that needs no origin goes on without it
        header |= _about_tracers(results, scale)
        header["zeff"] = _mean_redshift(results, centres)
    return {name: value for name, value in (header | settings).items() if value is not None}


def _about_tracers(results: FinishedRun, scale: Scale) -> Header:
    origin = results.origin
    header = {"weights": finder_weights(results), "recon": bool(origin and origin.sight)}
    if origin and not origin.dark_energy.is_constant:
        header |= {"w0": origin.w0, "wa": origin.wa}
    if origin and (made := origin.reconstruction):
        header |= {
            "rsmooth": made.smoothing * scale.per_mpc,
            "raim": made.aim,
            "bias": made.bias,
            "growth": made.growth,
        }
    return header


def _mean_redshift(results: FinishedRun, centres: Array) -> float | None:
    origin = results.origin
    if origin is None or origin.kind == "cartesian":
        return results.redshift
    return float(origin.redshift_at(np.linalg.norm(centres - origin.offset, axis=1)).mean()) if len(centres) else None


def _about_finder(results: FinishedRun, scale: Scale) -> Header:
    config = config_of(results)
    return {
        "cells": results.level().cells,
        "nngb": None if config.ignores("neighbours") else config.neighbours,
        "smooth": None if config.ignores("smoothing") else config.smoothing * scale.per_mpc,
        "gradient": config.gradient_threshold / scale.per_mpc,
        "rmin": config.min_radius * scale.per_mpc,
    }
