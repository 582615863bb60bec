"""A fast cosmic void finder, with the method and the files of AVISM (Monllor-Berbegal et al. 2025).

The public API is the names below and the module `avism_cli.read_voids`. Every other module is internal. The names are
imported when they are first used, so that the command line starts quickly.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "1.0.0"

if TYPE_CHECKING:
    from . import read_voids as read_voids
    from .analysis.catalogue.comparison import compare as compare
    from .analysis.catalogue.cuts import select as select
    from .analysis.catalogue.exporting import export as export
    from .analysis.catalogue.membership import members as members
    from .analysis.catalogue.membership import members_of_table as members_of_table
    from .analysis.catalogue.mock_score import score_mock as score_mock
    from .analysis.catalogue.statistics import size_function as size_function
    from .analysis.catalogue.statistics import summary as summary
    from .analysis.spheres.listing import spheres as spheres
    from .analysis.stacks.correlation import correlate as correlate
    from .analysis.stacks.covariance import average as average
    from .analysis.stacks.profiles import radial_profiles as radial_profiles
    from .analysis.tracking import track as track
    from .api.arrays import find_voids_in_fields as find_voids_in_fields
    from .api.arrays import find_voids_in_particles as find_voids_in_particles
    from .api.arrays import find_voids_in_survey as find_voids_in_survey
    from .convert.examples.ellipsoids import make_mock as make_mock
    from .convert.grid import convert_grid as convert_grid
    from .convert.particles import convert_particles as convert_particles
    from .convert.simulation import convert_snapshot as convert_snapshot
    from .convert.survey import convert_survey as convert_survey
    from .figures.overview import plot as plot
    from .figures.tables import plot_correlation as plot_correlation
    from .figures.tables import plot_tracks as plot_tracks
    from .figures.view import view as view
    from .formats.tables.result import ResultTable as ResultTable
    from .jobs.batch import run as run
    from .jobs.trials import noise as noise
    from .model.catalogue import Found as Found
    from .model.catalogue import Level as Level
    from .model.catalogue import Map as Map
    from .model.errors import AvismError as AvismError
    from .model.parameters import Cosmology as Cosmology
    from .model.parameters import Thresholds as Thresholds
    from .run.output import Output as Output
    from .run.regions import Box as Box
    from .run.regions import Sphere as Sphere
    from .run.saving import save as save

_NAMES = {
    "analysis.catalogue.comparison": ["compare"],
    "analysis.catalogue.mock_score": ["score_mock"],
    "analysis.stacks.correlation": ["correlate"],
    "analysis.stacks.covariance": ["average"],
    "analysis.catalogue.cuts": ["select"],
    "analysis.catalogue.exporting": ["export"],
    "analysis.catalogue.membership": ["members", "members_of_table"],
    "analysis.stacks.profiles": ["radial_profiles"],
    "analysis.spheres.listing": ["spheres"],
    "analysis.catalogue.statistics": ["size_function", "summary"],
    "analysis.tracking": ["track"],
    "api.arrays": ["find_voids_in_fields", "find_voids_in_particles", "find_voids_in_survey"],
    "jobs.batch": ["run"],
    "figures.overview": ["plot"],
    "figures.tables": ["plot_correlation", "plot_tracks"],
    "figures.view": ["view"],
    "formats.tables.result": ["ResultTable"],
    "jobs.trials": ["noise"],
    "model.catalogue": ["Found", "Level", "Map"],
    "model.errors": ["AvismError"],
    "model.parameters": ["Cosmology", "Thresholds"],
    "run.output": ["Output"],
    "run.regions": ["Box", "Sphere"],
    "run.saving": ["save"],
    "convert.grid": ["convert_grid"],
    "convert.examples.ellipsoids": ["make_mock"],
    "convert.particles": ["convert_particles"],
    "convert.simulation": ["convert_snapshot"],
    "convert.survey": ["convert_survey"],
}
_HOMES = {name: module for module, names in _NAMES.items() for name in names}

__all__ = sorted(_HOMES)

# The first import of the folder run/ sets the attribute `run`, which would hide the public function of that name.
import_module(".run", __name__)
del globals()["run"]


def __getattr__(name: str) -> Any:
    if name == "read_voids":
        return import_module(".read_voids", __name__)
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f".{_HOMES[name]}", __name__), name)


def __dir__() -> list[str]:
    return [*__all__, "read_voids", "__version__"]
