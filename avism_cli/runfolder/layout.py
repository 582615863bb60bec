"""The names of the files in a run folder. No other module spells one."""

import os
import re
from pathlib import Path

from ..model.errors import AvismError, Option

CONFIGS, INPUTS, OUTPUTS, MASCLET = "config", "input_data", "output_files", "simu_masclet"
SIMULATIONS = {"arepo": "simu_arepo", "flamingo": "simu_flamingo"}  # by the config's HDF5 reader

CONFIG = f"{CONFIGS}/voids.dat"
MASK, RANDOMS = f"{INPUTS}/mask.dat", f"{INPUTS}/rands.dat"
ORIGIN, DISPLACEMENT = f"{INPUTS}/origin.json", f"{INPUTS}/displacement.npy"
MOCK_TRUTH, CONVERSION = f"{INPUTS}/mock_truth.json", f"{INPUTS}/conversion.json"
SELECTION_FIGURE = "selection.png"

# In the order in which they appear: whoever finds the catalogue finds its map, and with the record everything.
OUTPUT_KINDS = (
    "map",
    "digits",
    "shapes",
    "cubes",
    "mask",
    "displacement",
    "randoms",
    "tracers",
    "noise",
    "voids",
    "record",
)


def particles(number: int = 1) -> str:
    return f"{INPUTS}/bin_file_part{number:05d}"


def displacement(number: int | None) -> str:
    """Name the file of a displacement. `number` is that of the snapshot if each has a displacement of its own."""
    return DISPLACEMENT if number is None else f"{INPUTS}/displacement{number:05d}.npy"


def own_randoms(number: int) -> str:
    """Give the randoms of a snapshot that does not use `RANDOMS`."""
    return f"{INPUTS}/rands{number:05d}.dat"


def grid(number: int = 1) -> str:
    return f"{INPUTS}/bin_file_grid{number:05d}"


def masclet(kind: str, number: int) -> str:
    return f"{MASCLET}/{kind}{number:05d}"


def output_name(kind: str, number: int) -> str:
    return {
        "record": f"run{number:05d}.json",
        "noise": f"noise{number:05d}.json",
        "shapes": f"shapes{number:05d}.npz",
        "digits": f"digits{number:05d}.bin",
    }.get(kind, f"{kind}{number:05d}")


def run_folder(config_path: Path) -> Path:
    """Beside the `config/` folder that holds the file, or else the working folder. Links are not followed."""
    if config_path.parent.name == CONFIGS:
        return config_path.parent.parent
    holder = Path(os.path.normpath(config_path.absolute())).parent
    return holder.parent if holder.name == CONFIGS else Path()


def output_folder(path: Path) -> Path:
    """Give the output folder. `path` is a run folder, or an output folder already."""
    return path / OUTPUTS if (path / OUTPUTS).is_dir() else path


def replaced_folder(outputs: Path, index: int) -> Path:
    """Name a subfolder for the results that a new run has taken the place of."""
    return outputs / f"replaced_{index:03d}"


def written_in(outputs: Path) -> Path:
    """Give the folder that results were first written to, from which their record leads to the inputs."""
    return outputs.parent if re.fullmatch(r"replaced_\d{3,}", outputs.name) else outputs


def finished_snapshots(folder: Path) -> list[int]:
    return sorted(int(file.name[-5:]) for file in folder.glob("voids" + "[0-9]" * 5))


def require_snapshots(folder: Path) -> list[int]:
    if not (numbers := finished_snapshots(folder)):
        raise AvismError(f"{folder}: there is no voidsNNNNN file; name a folder that `avism run` has written to")
    return numbers


def locate(path: Path, snapshot: int | None) -> tuple[Path, int]:
    """Find the output folder and the snapshot, from a run folder, an output folder or a `voidsNNNNN` file."""
    if not path.is_dir() and path.name[-5:].isdecimal():
        return path.parent, int(path.name[-5:]) if snapshot is None else snapshot
    folder = output_folder(path)
    if snapshot is not None:
        return folder, snapshot
    numbers = require_snapshots(folder)
    if len(numbers) > 1:
        raise AvismError(
            f"{folder}: holds {len(numbers)} snapshots, {numbers[0]} to {numbers[-1]}; pick one with "
            f"{Option('snapshot')}"
        )
    return folder, numbers[0]
