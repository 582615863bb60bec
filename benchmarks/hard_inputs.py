"""Workloads that are awkward for a void finder, each the size of an ordinary one."""

from pathlib import Path

import numpy as np
from make_workload import WORKLOADS, config_text, cosmic_web, particle_header, write_records

ORDINARY = {
    "tight-halo": "sph-128",
    "empty-around-cube": "sph-128",
    "empty-around-slab": "sph-128",
    "one-void": "grid-256",
    "all-void": "grid-256",
}


def write_hard_input(name: str, folder: Path) -> None:
    side, cells, box, settings = WORKLOADS[ORDINARY[name]]
    for part in ("config", "input_data"):
        (folder / part).mkdir(parents=True, exist_ok=True)
    (folder / "config/voids.dat").write_text(config_text(cells, box, **settings))
    if not side:
        offset = (np.indices((cells,) * 3, "f4") + 0.5) / cells - 0.5
        inside = np.linalg.norm(offset, axis=0) < (0.47 if name == "one-void" else 1)
        fields = [np.where(inside, -0.9, 1).astype("f4"), *(3000 * offset * inside)]
        write_records(folder / "input_data/bin_file_grid00001", [np.float32(0), *fields])
        return
    random = np.random.default_rng(1)
    position, velocity, mass = cosmic_web(side, box, random)
    if name == "tight-halo":  # a fifth of the particles within 0.1 Mpc
        position[:, ::5] = 20 + random.normal(0, 0.03, position[:, ::5].shape)
    elif name == "empty-around-cube":
        position *= 0.1 ** (1 / 3)
    else:
        position[0] *= 0.1
    write_records(folder / "input_data/bin_file_part00001", [particle_header(mass.size), *position, *velocity, mass])
