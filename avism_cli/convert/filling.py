"""Whether a snapshot's particles fill their periodic box. Those of a zoom or a cut-out do not."""

import numpy as np

from ..catalogues.sanity import Hull, unfilled_share
from ..model.errors import AvismError
from ..model.grid import Array
from ..readers.checks import empty_share
from ..runtime import threads
from ..snapshots.snapshot import OpenSnapshot

_READ_WHOLE, _PIECE = 2**24, 2**20  # particles
_SINGLE_ROWS, _KEPT = 8192, 2**17


def require_whole_box(snapshot: OpenSnapshot) -> None:
    require_filled(_sample(snapshot), snapshot.particles, f"the particles of {snapshot.parts[0].group}")


def require_filled(sample: Array, count: int, what: str) -> None:
    """`sample` has the positions (3, n) of some of the `count` particles, in a box from -1/2 to 1/2."""
    if sample.size == 0:
        return
    # Early on, the particles still lie near their initial lattice, which ends half a spacing from each face.
    reach = 1 - 1 / max(np.cbrt(count), 2)
    if empty := empty_share(sample, 1.0) or unfilled_share(Hull(sample), sample.shape[1], reach):
        raise AvismError(
            f"{what} leave {empty:.0%} of the box empty, as in a zoom or a cut-out, and that would count as void; "
            "`avism convert particles` takes the same files, and masks the empty part"
        )


def _sample(snapshot: OpenSnapshot) -> Array:
    """Positions (3, n) in a box of side 1. Files are sorted by position, so all their rows are sampled."""
    total, box, parts = snapshot.particles, snapshot.box / snapshot.factor(snapshot.units.length), []
    whole, every, random = total <= _READ_WHOLE, total // _KEPT + 1, np.random.default_rng(0)
    for part in snapshot.parts:
        starts = np.unique(random.integers(0, part.particles, _SINGLE_ROWS * part.particles // total + 1)).tolist()
        pieces = threads.spans(part.particles, _PIECE) if whole else [slice(start, start + 1) for start in starts]
        with part.open() as (block,):
            for piece in pieces:
                rows = block.position[piece]
                rows = rows[random.permutation(len(rows))[::every]]
                parts.append(rows / (2.0 ** (8 * rows.itemsize) if rows.dtype.kind == "u" else box))
    position = np.concatenate(parts).T - 0.5
    return position[:, np.isfinite(position).all(axis=0)]
