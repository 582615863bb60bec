"""The numbers that a series of snapshots gets in a run folder."""

import logging
import re
from dataclasses import replace
from typing import TypeVar

import numpy as np

from ..config import Config

log = logging.getLogger("avism")

Snapshot = TypeVar("Snapshot")


def numbered(snapshots: list[tuple[str, float, Snapshot]]) -> dict[int, Snapshot]:
    """Each snapshot comes with its name and its redshift.

    They keep the numbers that their names end in, if those are evenly spaced. Otherwise they are numbered by time.
    """
    named = {int(end[1]): each for name, _, each in snapshots if (end := re.search(r"(?<![\d.])(\d{1,5})$", name))}
    numbers = sorted(named)
    if len(numbers) == len(snapshots) and len(set(np.diff(numbers))) <= 1:
        return {number: named[number] for number in numbers}
    if len(snapshots) > 1:
        log.info("the names hold no evenly spaced numbers, so the snapshots are numbered from 1 by time")
    by_time = sorted(snapshots, key=lambda entry: -entry[1])
    return {number: each for number, (_, _, each) in enumerate(by_time, 1)}


def with_numbers(config: Config, numbers: list[int]) -> Config:
    return replace(config, first=numbers[0], last=numbers[-1], every=numbers[1] - numbers[0] if numbers[1:] else 1)
