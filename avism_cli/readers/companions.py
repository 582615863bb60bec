"""A survey's `mask.dat` and `rands.dat`."""

from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from ..config import Config
from ..folder.layout import MASK, RANDOMS, own_randoms
from ..formats.mask import read_mask
from ..model.errors import AvismError, reading
from ..model.grid import MASK_MARGIN, bounding_part
from ..model.inputs import Particles, Snapshot
from .binary import RANDOMS_HEADERS, Layout, find_layouts, read_particles
from .source import Share, Source


def add_survey(source: Source, config: Config, folder: Path, number: int) -> Source:
    own = folder / own_randoms(number)
    mask_path, path, cells = folder / MASK, own if own.exists() else folder / RANDOMS, config.grids[0].cells
    mask = read_mask(mask_path, cells)
    layout = None if config.has_mesh else _randoms_layout(path, config)

    def load(share: Share) -> Snapshot:
        randoms = read_particles(path, layout, config, share) if layout else None
        return replace(source.load(share), mask=read_mask(mask_path, cells), randoms=randoms)

    survey = replace(source, files=[*source.files, mask_path], load=load, filled=np.count_nonzero(mask) / mask.size)
    if layout is None:
        return survey
    notes = source.notes + layout.notes(path, RANDOMS_HEADERS[0])
    stored = mask[bounding_part(mask, MASK_MARGIN)].size / mask.size
    survey = replace(survey, load_tracers=source.load, load_randoms=partial(read_particles, path, layout, config))
    return replace(survey, files=[*survey.files, path], randoms=layout.count, notes=notes, stored=stored)


def read_randoms(path: Path, config: Config) -> Particles:
    return read_particles(path, _randoms_layout(path, config), config, Share())


def _randoms_layout(path: Path, config: Config) -> Layout:
    with reading(path), path.open("rb") as file:
        layout, schemes = find_layouts(file, RANDOMS_HEADERS, (4,))[0], config.schemes.for_randoms
        if schemes.uses_sph and layout.count < schemes.neighbours:
            raise AvismError(f"{layout.count} randoms are fewer than their {schemes.neighbours} neighbours; draw more")
    return layout
