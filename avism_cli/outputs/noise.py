"""`noiseNNNNN.json`: how a run's voids compare with those of Poisson catalogues."""

import json
import logging
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..folder.layout import output_name
from ..folder.record import run_digest
from ..model.errors import AvismError, reading
from ..model.grid import Array
from ..runtime.drafts import whole_file

log = logging.getLogger("avism")


FORMAT = 1


@dataclass(frozen=True)
class Noise:
    """Of one level. The first two are for each void of the run, and the others for each of all the trials."""

    ids: Array
    significance: Array
    trials: int
    noise_radius: Array
    noise_significance: Array

    @classmethod
    def of(cls, stored: dict[str, Any]) -> "Noise":
        arrays = {
            name: np.array(stored[name], float) for name in ("significance", "noise_radius", "noise_significance")
        }
        return cls(ids=np.array(stored["ids"], int), trials=int(stored["trials"]), **arrays)

    def stored(self) -> dict[str, Any]:
        return {name: np.asarray(value).tolist() for name, value in vars(self).items()}

    @property
    def false_rate(self) -> Array:
        """The share of noise among the voids at least as significant; or among more of them, if that is less."""
        own, noise = np.sort(self.significance), np.sort(self.noise_significance)
        shares = (len(noise) - noise.searchsorted(own)) / self.trials / (len(own) - own.searchsorted(own))
        return np.minimum.accumulate(shares.clip(max=1))[own.searchsorted(self.significance)]


def write_noise(folder: Path, number: int, levels: dict[str, Any]) -> None:
    path = folder / output_name("noise", number)
    with whole_file(path) as draft:
        draft.write_text(json.dumps({"format": FORMAT, "run": run_digest(folder, number), "levels": levels}) + "\n")


def read_noise(folder: Path, number: int) -> dict[str, Any] | None:
    """By level; None if there is no such file, or if it is about another run."""
    path = folder / output_name("noise", number)
    if not path.exists():
        return None
    with reading(path):
        try:
            stored = json.loads(path.read_bytes())
            if stored["format"] > FORMAT:
                raise AvismError("a later version of avism wrote this; upgrade")
            if stored["run"] == run_digest(folder, number):
                return {level: Noise.of(each).stored() for level, each in stored["levels"].items()}
        except (ValueError, KeyError, TypeError, AttributeError):
            raise AvismError("the file is damaged; run `avism noise` again") from None
    log.warning("%s is about an earlier run, and is not used; run `avism noise` again", path)
    return None
