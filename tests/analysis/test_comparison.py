"""Matching the voids of two runs."""

import numpy as np

from avism_cli.analysis.comparison import match_voids


def test_voids_are_matched_by_overlap_not_by_id():
    a, b = np.zeros((2, 10, 10, 10), "i4")
    a[:4], a[6:9], b[:3], b[3], b[6:] = 1, 2, 7, 8, 5
    assert match_voids(a, b) == ([(1, 7), (2, 5)], 2, 7 / 8, 6 / 8)
