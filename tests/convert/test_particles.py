import pytest

import avism_cli


@pytest.mark.parametrize("has_notch", [False, True])
def test_a_thin_slab_keeps_its_volume(has_notch, random, tmp_path):
    position = random.uniform(0, 1000, (60_000, 3)) * [1, 1, 0.05]
    is_kept = ~(has_notch & (position[:, :2] > 500).all(axis=1))
    table = dict(zip("xyz", position[is_kept].T, strict=True))
    config = avism_cli.convert_particles(table, tmp_path, length_unit="mpc", periodic=False, cells=120)
    avism_cli.run(config)
    volume = avism_cli.export(tmp_path).meta["volume"] / (5e7 * is_kept.mean())
    assert (0.4 if has_notch else 0.9) < volume < 1.1
