"""A survey's fields are held only in a block around its mask."""

import pytest
from support import run, written
from writers.mismatch_files import sky

from avism_cli import Output, convert_survey

METHODS = ["avism", "isotropic", "fortran"]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("velocities", [False, True])
def test_holding_only_the_block_round_the_mask_changes_no_byte(method, velocities, tmp_path, random, monkeypatch):
    options = {"reconstruct_velocities": True, "bias": 1} if velocities else {}
    convert_survey(sky(random, 4000, (150, 170), (0, 12), (0.03, 0.09)), tmp_path, cells=45, method=method, **options)
    settings = {"max_level": 1, "write_cubes": True, "centre_threshold": -0.3}
    cropped = run(tmp_path, settings=settings)
    assert len(Output(tmp_path).voids(0)) and Output(tmp_path).mask().mean() < 0.05
    monkeypatch.setattr("avism_cli.gridding.fields.MASK_MARGIN", 45)
    run(tmp_path, settings=settings, output_dir=tmp_path / "whole")
    assert written(tmp_path / "whole") == cropped
