"""`Output`, and the other forms in which an analysis accepts a finished run."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ..formats.arguments import public
from ..formats.files import StrPath
from ..model.catalogue import Found
from .run import Run
from .stores import FolderStore, MemoryStore


class Output(Run):
    """The output files of one snapshot, from avism or from avism.x.

    Parameters
    ----------
    path : path
        A run folder, an output folder or a voidsNNNNN file.
    snapshot : int, optional
        The snapshot's number. It is needed if the folder holds several.

    Attributes
    ----------
    levels : list of Level
        The catalogue of each level.
    folder : Path
        The folder that holds the files.

    Examples
    --------
    >>> output = avism_cli.Output("demo")
    >>> near = output.voids(region=avism_cli.Sphere((0, 0, 0), 50))
    """

    @public()
    def __init__(self, path: StrPath = ".", snapshot: int | None = None) -> None:
        self._store = FolderStore(Path(path), snapshot)
        self.folder = self._store.folder
        super().__init__(self._store)

    @property
    def run_folder(self) -> Path:
        """The folder that holds the config and the inputs."""
        return self._store.inputs.folder

    @property
    def inputs(self) -> dict[str, Any] | None:
        """The size and time of each input file when it was read, if that is known."""
        inputs = self._store.record.get("inputs")
        return inputs and {name: each for name, each in inputs.items() if "bytes" in each}


AnyRun = Run | Found | Sequence[Found] | StrPath


def as_run(given: AnyRun) -> Run:
    if isinstance(given, Run):
        return given
    return Output(given) if isinstance(given, str | os.PathLike) else Run(MemoryStore(given))
