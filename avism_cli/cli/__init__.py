"""The command line. A command's module imports nothing heavy until it runs, so that `--help` is quick."""

import gc
import os
import sys
from itertools import chain
from typing import Any

import click

from avism_cli import __version__

from .catalogue import compare, export, members, plot, spheres, track, view
from .common import one_line_errors, stop_on_signals
from .convert import convert
from .run import check, noise, run
from .setup import example, init, mock, warmup
from .statistics import correlate, stats

_STEPS = {
    "Prepare a run folder": {
        init: "Make a run folder with a small example.",
        example: "Write a synthetic simulation or survey to practise on.",
        convert: "Make a run folder from snapshots, a catalogue, a survey or a grid.",
        mock: "Make or score the test with 50 known voids.",
    },
    "Find voids": {
        check: "Check a config and its inputs; estimate the memory.",
        warmup: "Compile the kernels ahead of a job.",
        run: "Find the voids of every snapshot.",
        noise: "Estimate which voids come from sparse sampling.",
    },
    "Measure": {
        export: "Write the catalogue, with units and shapes.",
        stats: "Print a summary, the size function and stacked profiles.",
        spheres: "List the largest spheres that have a given density contrast.",
        members: "Find the void of each object in a table.",
        correlate: "Measure the void-tracer correlation function.",
        track: "Link the voids of consecutive snapshots.",
        compare: "Say which voids are the same in two runs, a list or an ensemble.",
    },
    "Look": {
        plot: "Draw a slice, the size function and the profiles.",
        view: "Write a web page with the voids in three dimensions.",
    },
}


class _Commands(click.Group):
    def format_commands(self, context: click.Context, formatter: click.HelpFormatter) -> None:
        for title, commands in _STEPS.items():
            with formatter.section(title):
                formatter.write_dl([(f"{command.name:<9}", line) for command, line in commands.items()])

    def main(self, args: Any = None, *others: Any, **options: Any) -> Any:
        # Nothing here gains from threaded linear algebra, and its idle threads cost time and address space.
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
        # Importing the libraries makes a great many objects that all stay; looking for garbage among them is wasted.
        gc.set_threshold(500_000)
        try:
            with one_line_errors(sys.argv[1:] if args is None else args):
                return super().main(args, *others, **{**options, "standalone_mode": False})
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
    from ..runtime.memory import reuse_freed_blocks
    from ..runtime.progress import to_console

    reuse_freed_blocks()
    to_console()
    stop_on_signals()


for _command in chain(*_STEPS.values()):
    main.add_command(_command)


def legacy_main() -> None:
    """Run as `avism.x`, for job scripts that were written for the Fortran program."""
    if sys.argv[1:]:
        sys.exit("error: avism.x takes no arguments and reads config/voids.dat; use `avism run` for options")
    main(["run"], prog_name="avism")
