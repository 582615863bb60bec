"""Which files of a run folder are replaced together."""

from pathlib import Path

from ..model.errors import Option
from ..runtime.drafts import FileSet
from .layout import OUTPUT_KINDS, output_name


def outputs_of(folder: Path, number: int) -> FileSet:
    """A snapshot's output files, whether or not the run writes each of them."""
    return FileSet(
        folder,
        f"{number:05d}",
        tuple(output_name(kind, number) for kind in OUTPUT_KINDS),
        folder / output_name("voids", number),
        f"another job is writing snapshot {number} there; give each job its own {Option('shard')} or "
        f"{Option('output-dir')}, "
        "or start several tasks with --mpi",
    )
