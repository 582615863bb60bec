"""`avism convert`. Each option is the argument of the same name of the Python function."""

from typing import Any

import click

from ..runfolder.layout import SELECTION_FIGURE
from .common import PATH, SectionedCommand, force_option, heading, recommended_method_option, suggest_run, together

_LENGTHS = click.Choice(["mpc", "mpc/h", "kpc", "kpc/h"], case_sensitive=False)
_MASSES = click.Choice(["msun", "msun/h", "1e10msun", "1e10msun/h"], case_sensitive=False)

_folder = click.argument("folder", type=PATH)
_hubble = click.option(
    "--hubble",
    type=float,
    help="H0 / (100 km/s/Mpc). Default: the file's, or else 0.678. A box in a unit with h needs it.",
)
_omega_matter = click.option("--omega-matter", type=float, help="Omega_m today. Default: the file's, or else 0.31.")
_snapshot_redshift = click.option(
    "--redshift", type=float, help="The redshift of the box. Default: the file's, or else 0."
)
_each = together(
    click.option(
        "--each",
        is_flag=True,
        help="Make each table a snapshot, as for mocks, in the box of the first. Default: join the tables.",
    ),
    click.option(
        "--tables-per-mock",
        type=click.IntRange(1),
        help="With --each, join so many consecutive tables into one mock, such as its north and south. Default: 1.",
    ),
)
_length_unit = click.option(
    "--length-unit", type=_LENGTHS, help="The comoving unit of the positions. It is needed unless the file states it."
)
_cells = click.option("--cells", type=int, help="The number of cells along a side. Default: from the tracers' spacing.")
_levels = click.option(
    "--levels", type=int, help="The number of grids. Each finer one holds the sub-voids of the one before. Default: 1."
)
_density_scheme = click.option(
    "--density-scheme",
    type=click.Choice(["sph", "gaussian", "tsc"], case_sensitive=False),
    help="How the tracers are gridded. Default: sph, but gaussian for isotropic without velocities.",
)
_scales = click.option(
    "--scales",
    type=click.Choice(["mpc", "mpc/h"], case_sensitive=False),
    help="With mpc/h, the default lengths and gradients are fixed in Mpc/h, for suites of cosmologies. Default: mpc.",
)


class _LengthOrAim(click.types.FloatParamType):
    def convert(self, value: Any, option: click.Parameter | None, context: click.Context | None) -> Any:
        return value.lower() if str(value).isalpha() else super().convert(value, option, context)


class _Point(click.types.StringParamType):
    name = "point"

    def convert(self, value: Any, option: click.Parameter | None, context: click.Context | None) -> Any:
        try:
            x, y, z = map(float, value.split(","))
        except ValueError:
            self.fail(f"{value!r} is not three numbers, such as 250,250,250", option, context)
        return x, y, z


_reconstruction = together(
    click.option("--bias", type=float, help="The tracers' linear bias. With it, they are moved to real space."),
    click.option(
        "--reconstruction-smoothing",
        type=_LengthOrAim(),
        metavar="MPC|AIM",
        help="The reconstruction's smoothing in Mpc, or its aim. isotropy, the default, makes the stacked voids "
        "round, as a fit needs. positions places single tracers best.",
    ),
    click.option("--reconstruct-velocities", is_flag=True, help="Also give the finder the reconstructed velocities."),
)


def _given(options: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not None}


@click.group()
def convert() -> None:
    """Turn a snapshot, a catalogue, a survey or a grid into a run folder.

    \b
    Example:
      avism convert survey galaxies.fits sdss
    """


@convert.command(cls=SectionedCommand, short_help="Haloes or galaxies in a box.")
@click.argument("tables", type=PATH, nargs=-1, required=True)
@_folder
@recommended_method_option
@_density_scheme
@click.option(
    "--box",
    type=float,
    help="The side of the box in the length unit. Default: the file's, or else the objects' extent.",
)
@click.option(
    "--periodic/--open", default=None, help="Whether the box wraps. One is needed unless the file states its box."
)
@click.option("--min-mass", type=float, help="Leave out objects below this mass, in the mass unit.")
@click.option(
    "--preset",
    type=click.Choice(["uchuu", "tng-haloes", "tng-galaxies"]),
    help="The columns, units and cosmology of a public catalogue.",
)
@_cells
@_levels
@force_option
@heading("Columns and units")
@click.option("--position", metavar="COLUMNS", help="The columns of the position. Default: x,y,z.")
@click.option(
    "--velocity",
    metavar="COLUMNS",
    help="The columns of the velocity in km/s, or none for linear theory. Default: vx,vy,vz if present.",
)
@click.option(
    "--mass",
    metavar="COLUMN",
    help="The column of the mass, or none for equal masses. Default: mass, m or mvir if present.",
)
@click.option("--weight", help="A column, or arithmetic on columns, that multiplies the mass. Default: none.")
@_length_unit
@click.option("--mass-unit", type=_MASSES, help="The unit of the masses. Default: the file's, or else msun.")
@click.option(
    "--centring",
    type=click.Choice(["auto", "corner", "none", "data"]),
    help="Positions run from 0 to L (corner), are centred (none), or are centred on their range (data). Default: auto.",
)
@click.option(
    "--subhaloes/--no-subhaloes",
    default=None,
    help="Whether to take a halo finder's subhaloes too. Default: all rows, or the FoF groups of a group catalogue.",
)
@heading("Cosmology")
@_hubble
@_omega_matter
@_snapshot_redshift
@_scales
@heading("Reconstruction")
@_reconstruction
@click.option(
    "--line-of-sight",
    type=click.Choice(["x", "y", "z"]),
    help="The axis along which the objects are in redshift space. --bias needs it.",
)
@heading("Mocks")
@_each
def particles(**options: Any) -> None:
    """Convert tables of haloes or galaxies in HDF5, FITS, Parquet, text, npy or npz.

    The catalogues of Rockstar, AHF, VELOCIraptor, HBT-HERONS, SOAP, FoF and Subfind are recognised. In other
    tables, columns go by name or by number from 1: x,y,z or 6-8, or the name of an (n, 3) array.

    \b
    Examples:
      avism convert particles haloes.txt run --position 6-8 --velocity 9-11 --mass 2 \\
          --box 128 --periodic --length-unit mpc/h --mass-unit msun/h --hubble 0.7 --omega-matter 0.25
      avism convert particles groups_099/ run --preset tng-galaxies --min-mass 0.1
    """
    from avism_cli import convert_particles

    suggest_run(convert_particles(**_given(options)), with_noise=True)


@convert.command(cls=SectionedCommand, short_help="A redshift survey or a light cone.")
@click.argument("table", type=PATH, nargs=-1, required=True)
@_folder
@click.option(
    "--randoms",
    type=PATH,
    multiple=True,
    help="A random catalogue; give it once for each table. Default: made from the footprint and n(z).",
)
@click.option(
    "--weight", help="A column, arithmetic on columns such as 'A*(B+C-1)', or none. Default: weight if present."
)
@click.option("--min-redshift", type=float, help="Leave out objects below this redshift.")
@click.option(
    "--max-redshift",
    type=float,
    help="Leave out objects above this redshift. Default: where the sample becomes too sparse.",
)
@recommended_method_option
@_density_scheme
@_cells
@_levels
@force_option
@heading("Columns")
@click.option("--ra", metavar="COLUMN", help="The column of right ascension. Default: ra, RAJ2000 or the like.")
@click.option("--dec", metavar="COLUMN", help="The column of declination. Default: dec, DEJ2000 or the like.")
@click.option("--redshift", metavar="COLUMN", help="The column of the redshift. Default: z or redshift.")
@click.option("--cz", metavar="COLUMN", help="A column of recession velocities in km/s, in place of the redshift.")
@click.option(
    "--angle-unit",
    type=click.Choice(["deg", "rad", "hours"]),
    help="The unit of the angles. Default: the file's, or else deg.",
)
@click.option(
    "--random-weight", help="The randoms' weight. Default: --weight, with 1 for each column that the randoms lack."
)
@heading("Light cones")
@click.option(
    "--position", metavar="COLUMNS", help="The columns of comoving positions. Default: x,y,z, if the table has no RA."
)
@_length_unit
@click.option("--observer", type=_Point(), metavar="X,Y,Z", help="The observer, in the length unit. Default: 0,0,0.")
@click.option(
    "--velocity", metavar="COLUMNS", help="The columns of the true peculiar velocity in km/s. Default: linear theory."
)
@heading("Footprint")
@click.option(
    "--mask",
    type=PATH,
    help="A HEALPix, healsparse, MOC or mangle mask, as FILE or FILE:COLUMN. Default: an estimated footprint.",
)
@click.option("--veto", type=PATH, multiple=True, help="A mask of sky to leave out. Give the option once for each.")
@click.option(
    "--mask-frame",
    type=click.Choice(["equatorial", "galactic"]),
    help="The coordinates of a mask that does not state them.",
)
@click.option(
    "--mask-order",
    type=click.Choice(["ring", "nested"]),
    help="The pixel order of a HEALPix map that does not state it.",
)
@click.option("--min-latitude", type=float, help="Leave out the sky within so many degrees of the Galactic plane.")
@click.option(
    "--figure",
    type=PATH,
    help="Draw the footprint and n(z) here. Default: FOLDER/selection.png.",
)
@click.option(
    "--seed",
    type=click.IntRange(0),
    help="Selects another set of quasi-random points, if the randoms are made here. Default: 0.",
)
@heading("Cosmology")
@_hubble
@_omega_matter
@click.option("--w0", type=float, help="Dark energy has w = w0 + wa (1 - a). Default: -1.")
@click.option("--wa", type=float, help="The evolution of w; see --w0. Default: 0.")
@_scales
@heading("Reconstruction")
@_reconstruction
@heading("Mocks")
@_each
@click.option(
    "--mock-randoms",
    metavar="PATTERN",
    help="With --each, every mock's own randoms in the folder of its tables, such as 'randoms_*.fits'.",
)
def survey(**options: Any) -> None:
    """Convert a redshift survey or a light cone to particles, a mask and randoms.

    \b
    Examples:
      avism convert survey galaxies.fits sdss --max-redshift 0.107
      avism convert survey haloes.fits cone --length-unit mpc/h --velocity vx,vy,vz
      avism convert survey --each mock_*.fits mocks --randoms randoms.fits
    """
    from avism_cli import convert_survey

    if options["figure"] is None:
        options["figure"] = options["folder"] / SELECTION_FIGURE
    suggest_run(convert_survey(**_given(options)), with_noise=True)


@convert.command(cls=SectionedCommand, short_help="Cubes of density and velocity.")
@click.argument("cubes", type=PATH, nargs=-1, required=True)
@_folder
@click.option("--axes", metavar="ORDER", help="What the indices of the NumPy array stand for, such as xyz or zyx.")
@click.option("--box", type=float, help="The longest side of the grid in the length unit.")
@click.option("--periodic/--open", default=None, help="Whether the box wraps. One of them is needed.")
@click.option(
    "--velocity",
    type=PATH,
    multiple=True,
    help="The velocity in km/s: one (3, N, N, N) array, or three cubes, each with the option.",
)
@click.option(
    "--preset",
    type=click.Choice(["2m++", "manticore"], case_sensitive=False),
    help="The layout and units of a public reconstruction.",
)
@click.option(
    "--each", is_flag=True, help="Make each cube a snapshot, with its own --velocity in turn. Default: average them."
)
@recommended_method_option
@_levels
@force_option
@heading("The cubes")
@click.option(
    "--quantity", type=click.Choice(["delta", "density"]), help="A density is divided by its mean. Default: delta."
)
@click.option("--length-unit", type=_LENGTHS, help="The comoving unit of --box and --radius. Default: the file's.")
@click.option("--radius", type=float, help="Mask the cells further than this from the centre, in the length unit.")
@heading("Cosmology")
@_hubble
@_omega_matter
@_snapshot_redshift
@_scales
def grid(**options: Any) -> None:
    """Convert cubes of delta and velocity in npy, npz, HDF5 or FITS.

    A cube is FILE or FILE:NAME. Several are averaged. Without velocities, linear theory is used.

    \b
    Examples:
      avism convert grid fields.h5:delta run --velocity fields.h5:v --axes xyz \\
          --box 500 --length-unit mpc --periodic
      avism convert grid twompp_density.npy run --preset 2m++ --velocity twompp_velocity.npy --radius 200
      avism convert grid mcmc_*.hdf5 run --preset manticore --box 1000 --radius 200
    """
    from avism_cli import convert_grid

    suggest_run(convert_grid(**_given(options)))


@convert.command(cls=SectionedCommand, short_help="A simulation's snapshots.")
@click.argument("paths", type=PATH, nargs=-1, required=True)
@_folder
@click.option(
    "--part-type",
    type=click.Choice(["dm", "gas", "matter"], case_sensitive=False),
    help="Take the dark matter, the gas, or all the matter by its mass. Default: dm.",
)
@click.option(
    "--cells",
    type=int,
    help="The number of cells along a side. Default: from the particles' spacing, or the base grid of a mesh.",
)
@recommended_method_option
@_density_scheme
@_scales
@_levels
@force_option
@heading("What the header lacks")
@click.option("--box", type=float, help="The side of the box in the unit of the positions. Default: the header's.")
@click.option(
    "--length-unit",
    type=_LENGTHS,
    help="The unit of the positions. Default: the header's, or else the one that fits the masses.",
)
@click.option("--hubble", type=float, help="H0 / (100 km/s/Mpc). Default: the header's.")
@click.option("--omega-matter", type=float, help="Omega_m. Default: the header's.")
def snapshot(**options: Any) -> None:
    """Make a run folder from a simulation's snapshots.

    A path is a snapshot, any one of its files, or a folder that holds snapshots. Those of Gadget, Arepo, GIZMO and
    SWIFT are linked. Those of Abacus, MP-Gadget, FastPM, PKDGRAV3 and the codes that yt reads are copied.

    \b
    Examples:
      avism convert snapshot output/snapdir_* run
      avism convert snapshot output_00080 run --part-type gas --cells 256
      avism convert snapshot ics.dat run --box 50000 --hubble 0.7 --omega-matter 0.3
    """
    from avism_cli import convert_snapshot

    suggest_run(convert_snapshot(**_given(options)))
