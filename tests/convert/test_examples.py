"""The mock test with its 50 known voids."""

import struct

from support import run, succeeds

import avism_cli
from avism_cli import Output


def test_all_fifty_voids_of_the_mock_are_found(tmp_path):
    succeeds("mock", tmp_path)
    assert struct.unpack_from("<iq", (tmp_path / "input_data/bin_file_part00001").read_bytes()) == (12, 10**6)
    for method in ("avism", "isotropic"):
        run(tmp_path, method=method)
        scores = avism_cli.score_mock(Output(tmp_path))
        assert len(set(scores["id"]) - {0}) == 50
        assert scores["centre_offset"].mean() < 0.04 and -0.25 < scores["radius_error"].mean() < -0.15
    assert "found 50 of 50" in succeeds("mock", "--score", tmp_path).stdout
