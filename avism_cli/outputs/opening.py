"""The forms in which an analysis accepts a run's results."""

import os
from collections.abc import Sequence

from ..formats.files import StrPath
from ..model.catalogue import Found
from .output import Output
from .results import InMemory, Results, as_levels

AnyResults = Results | Found | Sequence[Found] | StrPath


def as_results(given: AnyResults) -> Results:
    if isinstance(given, Results):
        return given
    return Output(given) if isinstance(given, str | os.PathLike) else InMemory(as_levels(given))
