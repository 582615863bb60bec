"""Hold the spheres of a simulation's matter against two excursion-set models, for its linear power spectrum.

SIMULATION is a folder from make_universe.py. Vdn is the model of Jennings et al. 2013, with the constants that
CosmoBolognaLib uses. The moving barrier is that of Verza et al. 2024, with the coefficients of the example in the first
author's excursion_set_functions.
"""

import logging
from itertools import pairwise
from pathlib import Path

import click
import numpy as np
from make_workload import linear_power
from scipy import integrate, special
from validation import Tracers

import avism_cli
from avism_cli.model.grid import Array

_EDGES = (12, 15, 18, 22, 27, 33, 45)  # in Mpc
_COLLAPSE = 1.686  # the linear contrast at which a region collapses
_BERNARDEAU = 1.594  # the constant in the fit of the non-linear contrast to the linear one


class Walk:
    """The linear contrast as a function of a top hat's radius: its variance, and how fast it changes."""

    def __init__(self, radii: Array) -> None:
        k = np.geomspace(1e-4, 50, 100_000)
        x = np.outer(radii, k)
        window = 3 * special.spherical_jn(1, x) / x
        window_slope = -3 * k * special.spherical_jn(2, x) / x

        def over_modes(values: Array) -> Array:
            return integrate.trapezoid(values * linear_power(k) * k**2, k) / (2 * np.pi**2)

        self.variance = over_modes(window**2)
        self.slope = over_modes(2 * window * window_slope)  # of the variance with the radius
        self.step_variance = over_modes(window_slope**2) / self.slope**2  # of d(delta)/d(variance)


def two_barriers(walk: Walk, depth: float) -> Array:
    """The share of walks, per unit of variance, that first cross a constant barrier and have not collapsed."""
    share = depth / (depth + _COLLAPSE)
    x = share * np.sqrt(walk.variance) / depth
    waves = np.pi * np.arange(1, 200)[:, None]
    return np.sum(waves * x**2 * np.sin(waves * share) * np.exp(-((waves * x) ** 2) / 2), axis=0) / walk.variance


def moving_barrier(walk: Walk, depth: float) -> Array:
    """The share of walks, per unit of variance, that cross the moving barrier upwards."""
    alpha = 0.517 * depth - 0.089
    beta = 0.098 * depth + 0.103
    gamma = 0.87
    rise = (beta / np.sqrt(walk.variance)) ** gamma
    barrier = alpha * (1 + rise)
    barrier_slope = -alpha * gamma * rise / (2 * walk.variance)

    # At the barrier, a walk's slope is normal. Rice's formula takes the mean of its excess over the barrier's slope.
    excess = barrier / (2 * walk.variance) - barrier_slope
    scatter = np.sqrt(walk.step_variance - 1 / (4 * walk.variance))
    score = excess / scatter
    upwards = excess * special.ndtr(score) + scatter * np.exp(-(score**2) / 2) / np.sqrt(2 * np.pi)
    return upwards * np.exp(-(barrier**2) / (2 * walk.variance)) / np.sqrt(2 * np.pi * walk.variance)


def predicted(low: float, high: float, contrast: float) -> tuple[float, float]:
    """The voids per Mpc^3 between two radii, by Vdn and by the moving barrier."""
    depth = _BERNARDEAU * ((1 + contrast) ** (-1 / _BERNARDEAU) - 1)
    initial = np.linspace(low, high, 41) * np.cbrt(1 + contrast)
    walk = Walk(initial)
    per_volume = -walk.slope / (4 / 3 * np.pi * initial**3)
    # Vdn keeps the voids' volume as they expand, and the moving barrier keeps their number.
    vdn = (1 + contrast) * integrate.simpson(two_barriers(walk, depth) * per_volume, x=initial)
    return vdn, integrate.simpson(moving_barrier(walk, depth) * per_volume, x=initial)


@click.command(help=__doc__)
@click.argument("simulation", type=click.Path(exists=True, path_type=Path))
@click.option("--contrast", default=-0.7, show_default=True)
def main(simulation: Path, contrast: float) -> None:
    logging.disable()
    matter = Tracers(simulation, 128**3)
    found = avism_cli.find_voids_in_particles(matter.position, box=matter.box, cells=32, periodic=True)
    radii = avism_cli.spheres(found, threshold=contrast, min_radius=_EDGES[0])["radius"]
    for (low, high), count in zip(pairwise(_EDGES), np.histogram(radii, _EDGES)[0], strict=True):
        vdn, moving = np.multiply(predicted(low, high, contrast), matter.box**3)
        click.echo(
            f"{low} to {high} Mpc: {count} spheres; Vdn {vdn:.1f}, ratio {count / vdn:.2f}; "
            f"moving barrier {moving:.1f}, ratio {count / moving:.2f}"
        )


if __name__ == "__main__":
    main()
