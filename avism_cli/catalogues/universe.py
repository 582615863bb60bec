"""The cosmology and the epoch of an input: what the user gives, what the file states, and what is assumed."""

import logging
import re
from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np

from ..formats.metadata import Metadata, contradicts, hold_against_file
from ..formats.tables.table import Table
from ..model.errors import AvismError, Option, Unstated, quote
from ..model.grid import Array
from ..model.parameters import Cosmology, checked_redshift

log = logging.getLogger("avism")

# For each option, the keys of a header that look as if they stated its value.
_LOOKALIKES = {
    "hubble": r".*hubble.*|h_?(val|0|100|small|little)?|little_?h",
    "omega-matter": r".*omega_?(m|0|matter|cdm|dm).*|om0?",
    "redshift": r".*(redshift|scale.?factor|scalefac|aexp|expansion).*|time|z|a|z_?snap",
    "length-unit": r".*(length|dist|pos).*(unit|_?in_?[ckm]|_to_).*|.*unit.*(length|dist|pos|_l\b).*|l?units?",
    "mass-unit": r".*mass.*(unit|_?in_?[gm]|_to_).*|.*unit.*(mass|_m\b).*|munits?",
    "box": r".*(box|period).*",
}
_SCALE_FACTOR, _NUMBER = r"scale|scale_?factor|a_?exp", r"snap(shot)?_?(num|idx|id)?"
_TRUE_REDSHIFT = r"((true|cos|cosmo)[_ ])?redshift(_(gal|halo|true|cos|cosmo))?"
_REDSHIFT = rf"{_TRUE_REDSHIFT}|z_?snap"
_SMALLEST_BOX, _LARGEST_BOX = 1.5, 2e4  # Mpc


def choose_universe(
    stated: Metadata, given: Metadata, usual: Cosmology, may_override: bool = False, verbose: bool = True
) -> tuple[Cosmology, float, list[str]]:
    """Give the cosmology, the redshift, and the options for which a default has been assumed.

    Each value is the one that the user has `given`, or else the one that the file has `stated`, or else the default.
    """
    values, choices, assumed = [], [], []
    for what, option, own, of_file, default in [
        ("h", "hubble", given.hubble, stated.hubble, usual.hubble),
        ("Omega_m", "omega-matter", given.omega_matter, stated.omega_matter, usual.omega_matter),
        ("the redshift", "redshift", given.redshift, stated.redshift and max(stated.redshift, 0.0), 0.0),
    ]:
        difference = hold_against_file(what, own, of_file, Option(option), may_differ=may_override)
        if difference and verbose:
            warn_of_override(difference)
        if own is not None:
            value, source = own, ""
        elif of_file is not None:
            value, source = of_file, " (the file's)"
        else:
            value, source = default, " (the default)"
            assumed.append(option)
        values.append(value)
        choices.append(f"--{option} {value:g}{source}")
    if verbose:
        log.info("%s", ", ".join(choices))
    return Cosmology(*values[:2]), checked_redshift(values[2]), assumed


def warn_of_override(difference: str) -> None:
    log.warning("%s; the option overrides the file", difference)


def require_stated(
    keys: Mapping[str, object], assumed: Iterable[str], needed: Iterable[str], needs_side: bool = False
) -> None:
    """Ask for the options that are `needed`, and for those `assumed` whose value a key of the header seems to state.

    With `needs_side`, the side of the box is unknown, which matters only if the box is periodic.
    """
    missing, unknown_keys = list(needed), []
    for option in assumed:
        found = [key for key in keys if re.fullmatch(_LOOKALIKES[option], key.rpartition("/")[2], re.IGNORECASE)]
        missing += [option] if found else []
        unknown_keys += [quote(f"{key} = {str(keys[key]).strip()}") for key in found[:3]]
    remark = ""
    if "length-unit" in missing and "hubble" in assumed and "hubble" not in missing:
        remark = f", and also {Option('hubble')} if that unit holds h"
    if needs_side and "periodic" in missing:
        remark += f". A periodic box also needs {Option('box')}"
    if unknown_keys:
        remark += f". The header has {', '.join(unknown_keys)}, which avism does not know"
    if missing:
        raise Unstated(missing, remark)


def require_plausible_box(side: float) -> None:
    if not _SMALLEST_BOX < side < _LARGEST_BOX:
        raise AvismError(
            f"the box has a side of {side:.6g} Mpc, which no simulation of voids has; correct {Option('length-unit')} "
            f"or {Option('box')}"
        )


def epoch_in_columns(table: Table, name: Path, wanted: float | None) -> tuple[float | None, Array | None]:
    """Find the redshift that a column states. If the table has several epochs, also flag the `wanted` rows."""
    for pattern in (_SCALE_FACTOR, _REDSHIFT, _NUMBER):
        for column in table.like(pattern)[:1]:
            values = column.numbers()
            epochs, counts = np.unique(values, return_counts=True)
            is_scale_factor = pattern != _SCALE_FACTOR or (len(epochs) and 0 < epochs[0] <= epochs[-1] < 1.01)
            if not len(values) or not np.isfinite(epochs).all() or not is_scale_factor:
                continue
            title = table.describe(column)
            if len(epochs) > max(len(values) / 10, 1) and not table.like("desc_?id"):  # which only a tree has
                if wanted is None:
                    raise AvismError(
                        f"column {title} differs from row to row, as in a light cone; use `avism convert survey`, "
                        f"or give `avism convert particles` the {Option('redshift')} of the box"
                    )
            elif pattern == _NUMBER and len(epochs) > 1:
                raise AvismError(f"by column {title}, the table holds {len(epochs)} snapshots; save the rows of one")
            elif pattern != _NUMBER:
                redshifts = (1 / epochs - 1 if pattern == _SCALE_FACTOR else epochs).clip(0)
                if len(epochs) == 1:
                    return float(redshifts[0]), None
                chosen = _chosen_epoch(redshifts, counts, title, wanted)
                log.info(
                    "%s: taking the %d rows at z = %.4g, of %d epochs",
                    name,
                    counts[chosen],
                    redshifts[chosen],
                    len(epochs),
                )
                return float(redshifts[chosen]), values == epochs[chosen]
    return None, None


def redshifts_of_rows(table: Table) -> Array | None:
    """Give the redshifts that a column of a light cone states, directly or as scale factors."""
    for column in table.like(f"{_SCALE_FACTOR}|(Group)?Ascale|ExpansionFactors?")[:1]:
        values = column.numbers()
        if len(values) and 0 < values.min() < values.max() < 1.01:
            return 1 / values - 1
    for column in table.like(rf"{_TRUE_REDSHIFT}|z_?(cos|cosmo|true)")[:1]:
        values = column.numbers()
        if len(values) and values.min() < values.max():
            return values
    return None


def _chosen_epoch(redshifts: Array, counts: Array, title: str, wanted: float | None) -> int:
    nearest = int(np.abs(redshifts - (wanted or 0)).argmin())
    if wanted is None or contradicts(wanted, redshifts[nearest]):
        raise AvismError(
            f"by column {title}, the table holds {len(redshifts)} epochs, from z = {redshifts.min():.4g} to "
            f"{redshifts.max():.4g}; save the rows of one, or pick it in `avism convert particles`, such as the "
            f"{counts[nearest]} rows of {Option('redshift', float(f'{redshifts[nearest]:.4g}'))}"
        )
    return nearest
