"""Score the shapes of the mock's voids."""

import json
import logging
import tempfile
from pathlib import Path

import click
import numpy as np

import avism_cli
from avism_cli.runfolder.layout import MOCK_TRUTH


def _shapes(folder: Path) -> None:
    avism_cli.run(avism_cli.make_mock(folder))
    output, truth = avism_cli.Output(folder), json.loads((folder / MOCK_TRUTH).read_text())["voids"]
    by_id = {void["id"]: void for void in avism_cli.export(output).as_array()}
    voids = np.array([by_id[number] for number in avism_cli.score_mock(output)["id"]])
    sizes, directions = (np.array([void[name] for void in truth]) for name in ("semi_axes", "directions"))
    for index, axis in enumerate("abc"):
        ratio = voids[axis] / sizes[:, index]
        cosine = np.abs(sum(voids[f"{axis}_{part}"] * directions[:, index, j] for j, part in enumerate("xyz")))
        click.echo(
            f"{axis}: {ratio.mean():.2f} +- {ratio.std():.2f} of the true one; its ratio to a is off by"
            f" {np.abs(voids[axis] / voids['a'] - sizes[:, index] / sizes[:, 0]).mean():.3f},"
            f" its direction by a median of {np.degrees(np.arccos(np.median(cosine))):.1f} degrees"
        )


@click.command(help=__doc__)
def main() -> None:
    logging.disable()
    with tempfile.TemporaryDirectory() as folder:
        _shapes(Path(folder))


if __name__ == "__main__":
    main()
