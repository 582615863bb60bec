"""Running the real command, made-up universes, and the checks that many tests share."""

import logging
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import interface
import numpy as np
import pytest
from astropy.table import Table
from forking import forked

import avism_cli
from avism_cli.model.inputs import Share
from avism_cli.runfolder.config import Config
from avism_cli.runfolder.config_text import read_config
from avism_cli.runfolder.inputs import open_snapshot

ROOT = Path(__file__).parents[1]
DATA = ROOT / "tests" / "data"
REAL = ROOT.parent / "shared" / "real"
BIN = Path(sys.executable).parent
MPIEXEC = shutil.which("mpiexec", path=BIN) or shutil.which("mpiexec")
AVISM = [sys.executable, "-m", "avism_cli"]
OPTIONS = dict(interface.commands())

# The command as it runs where the module that is named first is not installed.
WITHOUT = [
    sys.executable,
    "-c",
    "import sys; from avism_cli.cli import main; sys.modules[sys.argv[1]] = None; main(sys.argv[2:])",
]

BOX, LIGHT_SPEED, HUBBLE = 80.0, 299792.458, 0.678
BASE = Config(box=BOX, periodic=True, coarse_size=(24,) * 3, input_size=(24,) * 3, neighbours=16)

needs_real_data = pytest.mark.skipif(not REAL.is_dir(), reason="the real catalogues are not distributed")


def avism(*arguments, cwd=None, env=None, launcher=(), command=AVISM, timeout=120, **options):
    if command is AVISM and not (env or launcher or options):
        done = forked(list(map(str, arguments)), cwd, timeout)
    else:
        done = subprocess.run(
            [*map(str, (*launcher, *command, *arguments))],
            cwd=cwd,
            env=os.environ | {name: str(value) for name, value in (env or {}).items()},
            capture_output=True,
            text=True,
            timeout=timeout,
            **options,
        )
    if command is AVISM:
        assert not foreign_options(" ".join(map(str, ["avism", *arguments])), done.stderr)
    return done


def foreign_options(call, messages):
    """The lines that name an option which neither the command has, nor another command that the line names."""
    own = max((name for name in OPTIONS if f"{call} ".startswith(f"{name} ")), key=len)
    lines = []
    for line in messages.splitlines():
        named = [name for name in OPTIONS if re.search(rf"{name}\b", line)]
        named += [name for name in OPTIONS if " convert " in name and re.search(r"\bconvert\b", line)]

        known = {"--help", *call.split(), *(option for name in (own, *named) for option in OPTIONS[name])}
        if set(re.findall(r"(?<![\w-])(?<!srun )--[a-z][a-z0-9-]+(?![\w=-])", line)) - known:
            lines.append(line)
    return lines


def succeeds(*arguments, **options):
    done = avism(*arguments, **options)
    assert done.returncode == 0, done.stderr
    return done


def refuses(words, *arguments, **options):
    """The command fails with one line that has all the words, and leaves no output file."""
    done = avism(*(arguments or ["run"]), **options)
    assert done.returncode != 0
    (line,) = done.stderr.splitlines()
    assert line.startswith("error: ")
    for word in [words] if isinstance(words, str) else words:
        assert word in line
    if "cwd" in options:
        assert not list(options["cwd"].glob("output_files/*"))


def run(folder, **options):
    """Run in this process, and return the bytes that were written."""
    avism_cli.run(folder / "config/voids.dat", **options)
    return written(options.get("output_dir", folder / "output_files"))


def written(folder):
    return {path.name: path.read_bytes() for path in folder.glob("[!.]*[0-9]") if path.is_file()}


def assert_same_fields(ours, theirs, tolerance=3e-4, share=2e-3):
    for level in theirs.levels:
        a, b = ours.map(level.number), theirs.map(level.number)
        assert np.mean(np.abs(a.delta - b.delta) > tolerance * np.maximum(1 + b.delta, 1)) <= share
        assert np.mean(np.abs(a.divergence - b.divergence) > tolerance * b.divergence.std()) <= share


def write(path, content):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content)
    return path


def _waves(random, cells):
    k = np.array(np.meshgrid(*[2 * np.pi * np.fft.fftfreq(cells)] * 3, indexing="ij"))
    k2 = np.maximum((k**2).sum(axis=0), 1e-9)
    modes = np.fft.fftn(random.normal(size=(cells,) * 3)) * np.exp(-1.5 * k2) * (k2 > 1e-9)
    delta, shift = np.fft.ifftn(modes).real, np.fft.ifftn(1j * k / k2 * modes, axes=(1, 2, 3)).real
    return delta / delta.std(), shift / delta.std()


def smooth_fields(random, cells):
    delta, shift = _waves(random, cells)
    return np.array([np.exp(delta) / np.exp(delta).mean() - 1, *(100 * shift)], "f4")


def lumpy_particles(random, side=20):
    shift = _waves(random, side)[1].reshape(3, -1)
    position = (np.indices((side,) * 3).reshape(3, -1) + 1.3 * shift) % side * BOX / side - BOX / 2
    return np.array([*position, *(100 * shift), random.uniform(1e12, 3e12, side**3)], "f4")[
        :, random.permutation(side**3)
    ]


def cell_centres(cells, box=BOX):
    """Indexed [axis, x, y, z]."""
    return (np.indices((cells,) * 3) + 0.5) * box / cells - box / 2


def bubbles(cells, *shapes):
    """Delta and velocity of expanding periodic ellipsoids, each a centre and semi-axes in Mpc."""
    fields = np.zeros((4, cells, cells, cells))
    for centre, semi_axes in shapes:
        offset = (cell_centres(cells) - np.reshape(centre, (3, 1, 1, 1)) + BOX / 2) % BOX - BOX / 2
        inside = np.clip(1 - ((offset / np.reshape(semi_axes, (-1, 1, 1, 1))) ** 2).sum(axis=0), 0, None)
        fields += [-0.9 * (inside > 0), *(30 * offset * inside**0.25)]
    fields[0][fields[0] == 0] = 20
    return fields.astype("f4")


def load(folder):
    config = read_config(folder / "config/voids.dat")
    return config, open_snapshot(config, folder, config.first).load(Share())


def poisson(random, count, ra=(120, 240), dec=(0, 60), depth=0.08):
    """A survey without structure."""
    heights = random.uniform(*np.sin(np.radians(dec)), count)
    return Table(
        {
            "ra": random.uniform(*ra, count),
            "dec": np.degrees(np.arcsin(heights)),
            "z": depth * np.cbrt(random.uniform(0.01, 1, count)),
        }
    )


def finished(convert, *arguments, **options):
    """Convert and run in this process."""
    config = convert(*arguments, **options)
    avism_cli.run(config)
    return avism_cli.Output(config.parents[1])


def warnings_in(caplog):
    return "\n".join(record.getMessage() for record in caplog.records if record.levelno >= logging.WARNING)


def vectors(table, prefix=""):
    return np.stack([table[prefix + axis] for axis in "xyz"], axis=1)


def share_inside(output, centres, radii):
    """The share of each sphere that lies in the box and its mask, from random points."""
    ball, level, shares = np.random.default_rng(0).uniform(-1, 1, (40000, 3)), output.level(), []
    ball, mask = ball[np.linalg.norm(ball, axis=1) < 1], output.mask()
    for centre, radius in zip(centres, radii, strict=True):
        cells = np.floor(((centre + radius * ball) / level.box + 0.5) * level.cells).astype(int)
        inside = ((cells >= 0) & (cells < level.cells)).all(axis=1) | output.periodic
        shares.append(np.mean(inside if mask is None else inside & mask[tuple(cells.clip(0, level.cells - 1).T)]))
    return np.array(shares)


def assert_equal_to_rounding(outputs):
    assert_same_fields(*outputs, tolerance=2e-5, share=0)


def shifted_by(columns, steps, cells=24):
    """Particles that are moved by whole cells, around the periodic box."""
    moved = columns.copy()
    moved[:3] = (columns[:3] + np.array(steps)[:, None] * BOX / cells + BOX / 2) % BOX - BOX / 2
    return moved


def assert_shifted(moved, plain, steps):
    for name in ("delta", "divergence"):
        expected = np.roll(getattr(plain.map(), name), steps, (0, 1, 2))
        np.testing.assert_allclose(getattr(moved.map(), name), expected, rtol=1e-3, atol=1e-3 * expected.std())
