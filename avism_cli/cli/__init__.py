"""The command line. A command's module imports nothing heavy until it runs, so that `--help` is quick."""

import gc
import os
import sys
from typing import Any

import click

from .. import __version__
from ..runtime.progress import to_console
from .analyse import compare, export, members, noise, plot, stats, track
from .check import check
from .common import one_line_errors
from .convert import convert
from .mock import mock
from .run import run
from .setup import init, warmup


class _Commands(click.Group):
    def main(self, *args: Any, **options: Any) -> Any:
        # Nothing here gains from threaded linear algebra, and its idle threads cost time and address space.
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
        # Importing Numba makes a great many objects that all stay; looking for garbage among them is wasted.
        gc.set_threshold(100_000)
        try:
            with one_line_errors():
                return super().main(*args, **{**options, "standalone_mode": False})
        finally:
            gc.freeze()


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(__version__, prog_name="avism", message="%(prog)s %(version)s")
def main() -> None:
    """Find cosmic voids with the method of AVISM (Monllor-Berbegal et al. 2025).

    \b
    Example:
      avism init demo && avism run demo/config/voids.dat
    """
    to_console()


for _command in (run, check, init, warmup, convert, mock, export, stats, members, compare, plot, track, noise):
    main.add_command(_command)


def legacy_main() -> None:
    """`avism.x`, for job scripts that were written for the Fortran program."""
    if sys.argv[1:]:
        sys.exit("error: avism.x takes no arguments and reads config/voids.dat; use `avism run` for options")
    main(["run"], prog_name="avism")
