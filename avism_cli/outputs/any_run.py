"""The forms in which an analysis accepts a run's results."""

import os
from collections.abc import Sequence

from ..formats.files import StrPath
from ..model.catalogue import Found
from .output import Output
from .results import FinishedRun, RunInMemory, as_levels

AnyRun = FinishedRun | Found | Sequence[Found] | StrPath


def as_results(given: AnyRun) -> FinishedRun:
    if isinstance(given, FinishedRun):
        return given
    return Output(given) if isinstance(given, str | os.PathLike) else RunInMemory(as_levels(given))
