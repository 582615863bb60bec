"""The header of a result table. Its keys have at most eight characters, as FITS requires."""

from typing import Any

from ..model.errors import AvismError
from ..outputs.results import FinishedRun
from ..outputs.subset import cuts_of
from .units import Scale


def header_of(results: FinishedRun, scale: Scale, level: int | None = None) -> dict[str, Any]:
    """For a table of one `level`, or of all levels. What is not known is left out."""
    levels = results.levels if level is None else [results.level(level)]
    header = {
        "hubble": results.settings.get("hubble"),
        "omega_m": results.settings.get("omega_matter"),
        "redshift": results.redshift,
        "box": results.level().box * scale.per_mpc,
        "boxunit": scale.length,
        "method": results.settings.get("method"),
        "version": results.version,
        "cuts": str(cuts_of(results)),
        "nvoids": sum(len(each.voids) for each in levels),
    }
    header |= _about_tracers(results)
    return {name: value for name, value in header.items() if value is not None}


def _about_tracers(results: FinishedRun) -> dict[str, Any]:
    try:
        origin = results.origin
    except AvismError:  # the folder was converted again, and an analysis that needs no origin goes on without it
        return {}
    if origin is None:
        return {"weights": "none" if results.settings.get("kind") == "grid" else "mass", "recon": False}
    weights = origin.weight or "none"
    if origin.kind == "cartesian":
        weights = "mass" if weights == "none" else f"mass * ({weights})"
    dark_energy = {} if origin.dark_energy.is_constant else {"w0": origin.w0, "wa": origin.wa}
    return {"weights": weights, "recon": origin.sight is not None, **dark_energy}
