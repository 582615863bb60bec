"""A fast cosmic void finder, with the method and the files of AVISM (Monllor-Berbegal et al. 2025).

The public API is the names below and the module `avism_cli.read_voids`. Every other module is internal. The names are
imported when they are first used, so that the command line starts quickly.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "1.0.0"

if TYPE_CHECKING:
    from . import read_voids as read_voids
    from .analysis.comparison import compare as compare
    from .analysis.comparison import score_mock as score_mock
    from .analysis.correlation import correlate as correlate
    from .analysis.covariance import average as average
    from .analysis.cuts import select as select
    from .analysis.exporting import export as export
    from .analysis.membership import members as members
    from .analysis.membership import members_of_table as members_of_table
    from .analysis.methods import methods as methods
    from .analysis.profiles import radial_profiles as radial_profiles
    from .analysis.spheres import spheres as spheres
    from .analysis.statistics import size_function as size_function
    from .analysis.statistics import summary as summary
    from .analysis.tracking import track as track
    from .convert.grid import convert_grid as convert_grid
    from .convert.mock import make_mock as make_mock
    from .convert.particles import convert_particles as convert_particles
    from .convert.simulation import convert_snapshot as convert_snapshot
    from .convert.survey import convert_survey as convert_survey
    from .figures.plots import plot as plot
    from .figures.plots import plot_correlation as plot_correlation
    from .figures.plots import plot_tracks as plot_tracks
    from .figures.view import view as view
    from .model.catalogue import Found as Found
    from .model.catalogue import Level as Level
    from .model.catalogue import Map as Map
    from .model.errors import AvismError as AvismError
    from .model.parameters import Cosmology as Cosmology
    from .model.parameters import Thresholds as Thresholds
    from .pipeline.arrays import find_voids_in_fields as find_voids_in_fields
    from .pipeline.arrays import find_voids_in_particles as find_voids_in_particles
    from .pipeline.arrays import find_voids_in_survey as find_voids_in_survey
    from .pipeline.batch import run as run
    from .pipeline.trials import noise as noise
    from .results.output import Output as Output
    from .results.output import save as save
    from .results.regions import Box as Box
    from .results.regions import Sphere as Sphere
    from .results.table import ResultTable as ResultTable

_NAMES = {
    "analysis.comparison": ["compare", "score_mock"],
    "analysis.correlation": ["correlate"],
    "analysis.covariance": ["average"],
    "analysis.cuts": ["select"],
    "analysis.exporting": ["export"],
    "analysis.membership": ["members", "members_of_table"],
    "analysis.methods": ["methods"],
    "analysis.profiles": ["radial_profiles"],
    "analysis.spheres": ["spheres"],
    "analysis.statistics": ["size_function", "summary"],
    "analysis.tracking": ["track"],
    "convert.grid": ["convert_grid"],
    "convert.mock": ["make_mock"],
    "convert.particles": ["convert_particles"],
    "convert.simulation": ["convert_snapshot"],
    "convert.survey": ["convert_survey"],
    "figures.plots": ["plot", "plot_correlation", "plot_tracks"],
    "figures.view": ["view"],
    "model.catalogue": ["Found", "Level", "Map"],
    "model.errors": ["AvismError"],
    "model.parameters": ["Cosmology", "Thresholds"],
    "pipeline.arrays": ["find_voids_in_fields", "find_voids_in_particles", "find_voids_in_survey"],
    "pipeline.batch": ["run"],
    "pipeline.trials": ["noise"],
    "results.output": ["Output", "save"],
    "results.regions": ["Box", "Sphere"],
    "results.table": ["ResultTable"],
}
_HOMES = {name: module for module, names in _NAMES.items() for name in names}

__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name == "read_voids":
        return import_module(".read_voids", __name__)
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f".{_HOMES[name]}", __name__), name)


def __dir__() -> list[str]:
    return [*__all__, "read_voids", "__version__"]
