"""`noiseNNNNN.json`: how a run's voids compare with those of Poisson catalogues."""

import json
import logging
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..model.catalogue import geometric_centres
from ..model.errors import AvismError
from ..model.grid import Array
from ..runtime.drafts import whole_file
from ..sources.files import stored_json
from .layout import output_name
from .record import run_digest

log = logging.getLogger("avism")


FORMAT = 1


@dataclass(frozen=True)
class Noise:
    """The noise of one level. The first three arrays are for the run's voids, and the `noise_` ones for the trials'."""

    ids: Array
    significance: Array
    false_rate: Array
    trials: int
    noise_radius: Array
    noise_significance: Array
    noise_centres: Array | None = None  # (n, 3); the files of earlier releases lack them
    comparable: bool = True  # False if the run's voids were cut in a way that those of the trials cannot be

    @classmethod
    def of(cls, stored: dict[str, Any]) -> "Noise":
        own, radius, noise = (
            np.array(stored[name], float) for name in ("significance", "noise_radius", "noise_significance")
        )
        trials = int(stored["trials"])
        rates = _false_rates(own, noise, trials, int(stored.get("min_count", 0)))
        centres = np.array(stored["noise_centres"], float).reshape(-1, 3) if "noise_centres" in stored else None
        return cls(np.array(stored["ids"], int), own, rates, trials, radius, noise, centres)

    def subset(self, own: Array, of_trials: Array | None) -> "Noise":
        """Keep some voids. The false rates stay those of the whole catalogue."""
        kept = replace(self, ids=self.ids[own], significance=self.significance[own], false_rate=self.false_rate[own])
        if of_trials is None:
            return replace(kept, comparable=False)
        return replace(
            kept,
            noise_radius=self.noise_radius[of_trials],
            noise_significance=self.noise_significance[of_trials],
            noise_centres=None if self.noise_centres is None else self.noise_centres[of_trials],
        )

    def rate_at(self, significance: Array) -> Array:
        """Give the false rate of the run's most significant void that does not exceed each value, or infinity."""
        order = np.argsort(self.significance)
        return np.append(np.inf, self.false_rate[order])[self.significance[order].searchsorted(significance, "right")]


def stored_noise(ids: Array, significance: Array, trials: int, voids: Array, significances: Array) -> dict[str, Any]:
    """Give one level, as its file holds it. The last two arrays are for the voids of all the trials."""
    return {
        "ids": ids.tolist(),
        "significance": significance.tolist(),
        "trials": trials,
        "noise_radius": voids["radius"].tolist(),
        "noise_centres": geometric_centres(voids).round(3).tolist(),
        "noise_significance": significances.tolist(),
        "min_count": 1,
    }


def _false_rates(significance: Array, of_trials: Array, trials: int, min_count: int) -> Array:
    """Give the share of noise among the voids that are at least as significant; or among more voids, if that is less.

    Trials without such a void only show that there is under about one in all of them. So they count as `min_count`.
    """
    own, noise = np.sort(significance), np.sort(of_trials)
    counts = np.maximum(len(noise) - noise.searchsorted(own), min_count)
    shares = counts / trials / (len(own) - own.searchsorted(own))
    return np.minimum.accumulate(shares.clip(max=1))[own.searchsorted(significance)]


def write_noise(folder: Path, number: int, levels: dict[str, Any]) -> None:
    path = folder / output_name("noise", number)
    with whole_file(path) as draft:
        draft.write_text(json.dumps({"format": FORMAT, "run": run_digest(folder, number), "levels": levels}) + "\n")


def has_noise(folder: Path, number: int) -> bool:
    """Say whether there is a sound file of noise that is about this run."""
    with suppress(AvismError), stored_json(folder / output_name("noise", number), FORMAT, "") as stored:
        return bool(stored["run"] == run_digest(folder, number))
    return False


def read_noise(folder: Path, number: int) -> dict[str, Any] | None:
    """Read the stored noise of each level. It is None if there is no file, or if the file is about another run."""
    path = folder / output_name("noise", number)
    if not path.exists():
        return None
    with stored_json(path, FORMAT, "the file is damaged; run `avism noise` again") as stored:
        if stored["run"] == run_digest(folder, number):
            noises = [Noise.of(each) for each in stored["levels"].values()]
            if any((each.false_rate == 0).any() for each in noises):
                log.info(
                    "%s gives false rates of 0, which no trials can show; `avism noise --force` corrects them", path
                )
            return dict(stored["levels"])
    log.warning("%s is about an earlier run, and is not used; run `avism noise` again", path)
    return None
