"""What an analysis counts: the tracers in the volume that a run has searched, and randoms that fit their selection.

The randoms are None in a periodic box, where the tracers are expected evenly.
"""

import logging
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ..model.errors import AvismError, Option
from ..model.grid import Array
from ..runtime import memory
from ..sources.tracers import Tracers
from ..survey.fit import fit_randoms
from .run import Run
from .tracer_tables import TracerTables

log = logging.getLogger("avism")

Samples = tuple[Tracers, Tracers | None]  # the tracers and their randoms


@dataclass(frozen=True)
class SampleSource:
    """The tracers and the randoms that the user has asked for. Without a table, they are the run's own."""

    run: Run
    table: TracerTables | None
    randoms: TracerTables | None
    weight: str | None
    as_observed: bool  # whether the tracers of a table stay in redshift space

    def __post_init__(self) -> None:
        if self.as_observed and self.run.is_reconstructed and not self.table:
            raise AvismError(
                f"the run's own tracers are in real space; for {Option('as-observed')}, name the table that they are "
                "from"
            )

    @property
    def files(self) -> list[Path]:
        return [file for tables in (self.table, self.randoms) if tables for file in tables.files]

    def read(self, by_mass: bool = False) -> Samples:
        randoms = self.randoms.randoms(self.weight if self.table else None) if self.randoms else None
        if self.table:
            return _with_fitting_randoms(self.run, self.table.tracers(self.weight, by_mass), randoms, self.as_observed)
        return own_samples(self.run, self.weight or ("mass" if by_mass else None), randoms)


def own_samples(run: Run, weight: str | None = None, randoms: Tracers | None = None) -> Samples:
    """Give the tracers that the voids were found in, and their randoms. The cells of a grid stand in for both."""
    if weight not in (None, "none", "mass"):
        raise AvismError(
            f"the run's own tracers have no columns; give their table, or a {Option('weight')} of mass or none"
        )
    if run.config.has_mesh:
        return _cells_as_tracers(run)
    tracers, selection = run.tracers(), run.selection
    if run.config.cosmic_mean:
        found, expected = (selection.restrict(each).weight.sum(dtype=float) for each in (tracers, run.randoms(0)))
        tracers = replace(tracers, mean_density=found / expected)
    if weight is None:
        # The masses in a box are no weights. Those of all matter are, and so are those of an unconverted survey.
        is_unconverted_survey = run.origin is None and selection.observer is not None
        is_weighted = run.config.total_matter or run.converted_weight != "none" or is_unconverted_survey
    else:
        is_weighted = weight == "mass"
    if not is_weighted:
        tracers = replace(tracers, weight=np.ones(len(tracers)), weight_formula="none")
    log.info("using the run's own %d tracers, with the weights %r", len(tracers), tracers.weight_formula)
    if randoms is not None or (not is_weighted and run.converted_weight != "none"):
        return _with_fitting_randoms(run, tracers, randoms, as_observed=True)
    tracers = selection.restrict(tracers)
    return tracers, None if run.periodic else selection.restrict(run.randoms(len(tracers)))


def finder_samples(run: Run, weight: str | None = None) -> Samples:
    """Give `own_samples` with the weights that the finder used. With "none", the randoms count alike too."""
    randoms = None
    if weight == "none" and run.selection.observer is not None and run.converted_weight != "none":
        randoms = Tracers.unweighted(run.randoms(0).position)
    return own_samples(run, weight or "mass", randoms)


def _with_fitting_randoms(run: Run, tracers: Tracers, given: Tracers | None, as_observed: bool) -> Samples:
    """Take the `given` randoms or else the run's, and check that the tracers follow them."""
    selection = run.selection
    if run.config.cosmic_mean and tracers.mean_density == 1:
        log.info("the contrast of these tracers is relative to their own mean, and not to the cosmic mean")
    observed = selection.restrict(tracers)
    counted = selection.restrict(run.in_real_space(tracers)) if run.is_reconstructed and not as_observed else observed
    if not counted.weight.sum() > 0:
        raise AvismError(
            f"no tracer lies in the volume that was searched; check {Option('columns')}, {Option('scale')} and "
            f"{Option('shift')}"
        )
    log.info("%d of %d tracers lie in the volume that was searched", len(counted), len(tracers))
    if given is None and run.periodic:
        selection.require_filled_by(observed)
        return counted, None
    randoms = selection.restrict(run.randoms(len(counted)) if given is None else given)
    if not randoms.weight.sum() > 0:
        raise AvismError(f"none of the randoms lies in the volume that was searched; check {Option('randoms')}")
    if selection.observer is not None:
        return counted, _fitted_on_sky(run, observed, randoms, given is not None)
    replace(selection, randoms=randoms).require_filled_by(observed)
    return counted, randoms


def _fitted_on_sky(run: Run, tracers: Tracers, randoms: Tracers, are_given: bool) -> Tracers:
    """Scale the randoms of each cap to its tracers. Refuse or warn if the two differ even then."""
    observer = np.array(run.selection.observer, np.float32)[:, None]
    seen, expected = (Tracers(each.position - observer, each.weight) for each in (tracers, randoms))
    scaled, discrepancy = fit_randoms(seen, expected, always_scale=are_given)
    if discrepancy:
        if are_given:
            selection = "these randoms"
            remedy = "check that both have the same cuts and weights"
        else:
            selection = "the run's selection"
            remedy = f"give their own {Option('randoms')}, or {Option('weight')}"
        redshift_at = run.origin.redshift_at if run.origin else None
        message = f"{discrepancy.describe(redshift_at, 'tracers', selection)}; {remedy}"
        if discrepancy.is_gross:
            raise AvismError(message)
        log.warning("%s", message)
    return replace(randoms, weight=scaled.weight)


def own_cells(run: Run) -> Array:
    """Give 1 + delta [x, y, z] on the finest level of a run whose input is a grid."""
    level = run.levels[-1]
    memory.require(24 * level.cells**3, "projecting the cells", "run a coarser grid")
    return np.add(1.0, run.uncut.map(level.number).delta, dtype=float)


def _cells_as_tracers(run: Run) -> Samples:
    level = run.levels[-1]
    memory.require(150 * level.cells**3, "taking the cells as tracers", "run a coarser grid")
    mask = run.shared_mask(level.number)
    cells = np.nonzero(np.ones((level.cells,) * 3, bool) if mask is None else mask)
    log.info("the run's input is a grid, so its cells stand in for tracers, weighted by their density")
    position = level.cell_centres[np.array(cells)]
    density = 1.0 + run.uncut.map(level.number).delta[cells]
    return Tracers(position, density.astype(float), weight_formula="density"), Tracers.unweighted(position)
