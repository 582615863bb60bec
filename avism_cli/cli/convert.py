"""`avism convert`. Each option is the argument of the same name of the Python function."""

from importlib.util import find_spec
from typing import Any

import click

from ..folder.layout import SELECTION_FIGURE
from .common import PATH, force_option, method_option, suggest_run, together

_LENGTHS = click.Choice(["mpc", "mpc/h", "kpc", "kpc/h"], case_sensitive=False)
_MASSES = click.Choice(["msun", "msun/h", "1e10msun", "1e10msun/h"], case_sensitive=False)

_folder = click.argument("folder", type=PATH)
_hubble = click.option("--hubble", type=float, help="h. Default: as stated, or else 0.678.")
_omega_matter = click.option("--omega-matter", type=float, help="Omega_m. Default: as stated, or else 0.31.")
_snapshot_redshift = click.option("--redshift", type=float, help="Default: as stated, or else 0.")
_each = click.option(
    "--each",
    is_flag=True,
    help="Make each table a snapshot, as for mocks, in the box of the first. Default: join them.",
)
_cells = click.option("--cells", type=int, help="Cells a side. Default: as many as the objects support.")


_reconstruction = together(
    click.option("--reconstruct", is_flag=True, help="Move the tracers to real space by linear theory. Needs --bias."),
    click.option("--bias", type=float, help="The tracers' linear bias."),
    click.option(
        "--reconstruction-smoothing", type=float, help="In Mpc. Default: from the tracers' spacing, 11 or more."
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


@convert.command(short_help="Haloes or galaxies in a box.")
@click.argument("tables", type=PATH, nargs=-1, required=True)
@_folder
@_each
@click.option(
    "--preset", type=click.Choice(["uchuu", "tng-haloes", "tng-galaxies"]), help="Columns, units and cosmology."
)
@click.option("--position", metavar="COLUMNS", help="Default: x,y,z.")
@click.option(
    "--velocity", metavar="COLUMNS", help="In km/s, or none. Default: vx,vy,vz if present, else linear theory."
)
@click.option("--mass", metavar="COLUMN", help="Or none, for equal masses. Default: mass, m or mvir if present.")
@click.option("--weight", help="A column, or arithmetic on columns, that multiplies the mass. Default: none.")
@click.option("--length-unit", type=_LENGTHS, help="Comoving. Default: as stated, or else mpc.")
@click.option("--mass-unit", type=_MASSES, help="Default: as stated, or else msun.")
@click.option("--box", type=float, help="The side, in the length unit. Default: as stated, or the objects' extent.")
@click.option("--periodic/--open", default=None, help="Default: periodic if the box's side is given.")
@click.option(
    "--centring",
    type=click.Choice(["auto", "corner", "none", "data"]),
    help="Positions run from 0 to L (corner), are centred (none), or are centred on their range (data). Default: auto.",
)
@click.option("--min-mass", type=float, help="Leave out lighter objects. In the mass unit.")
@_hubble
@_omega_matter
@_snapshot_redshift
@_reconstruction
@click.option("--line-of-sight", type=click.Choice(["x", "y", "z"]), help="For --reconstruct.")
@_cells
@method_option
@force_option
def particles(**options: Any) -> None:
    """Convert tables of haloes or galaxies in HDF5, FITS, Parquet, text, npy or npz.

    Columns go by name or by number from 1: x,y,z or 6-8, or the name of an (n, 3) array.

    \b
    Examples:
      avism convert particles haloes.txt run --position 6-8 --velocity 9-11 --mass 2 \\
          --box 128 --length-unit mpc/h --mass-unit msun/h --hubble 0.7 --omega-matter 0.25
      avism convert particles groups_099/ run --preset tng-galaxies --min-mass 0.1
    """
    from .. import convert_particles

    suggest_run(convert_particles(**_given(options)), with_noise=True)


@convert.command(short_help="A redshift survey.")
@click.argument("table", type=PATH, nargs=-1, required=True)
@_folder
@_each
@click.option("--ra", metavar="COLUMN", help="Default: ra, RAJ2000 or the like.")
@click.option("--dec", metavar="COLUMN", help="Default: dec, DEJ2000 or the like.")
@click.option("--redshift", metavar="COLUMN", help="Default: z or redshift.")
@click.option("--cz", metavar="COLUMN", help="In km/s, instead of a redshift.")
@click.option("--angle-unit", type=click.Choice(["deg", "rad", "hours"]), help="Default: as stated, or else deg.")
@click.option(
    "--weight", help="A column, arithmetic on columns such as 'A*(B+C-1)', or none. Default: weight if present."
)
@click.option(
    "--randoms", type=PATH, multiple=True, help="Once for each table. Default: made from the footprint and n(z)."
)
@click.option("--random-weight", help="Default: as --weight, with 1 for the columns that the randoms lack.")
@click.option(
    "--mask",
    type=PATH,
    help="A HEALPix, healsparse, MOC or mangle mask, as FILE or FILE:COLUMN. Default: an estimated footprint.",
)
@click.option("--veto", type=PATH, multiple=True, help="A mask of sky to leave out. Give the option once for each.")
@click.option("--mask-frame", type=click.Choice(["equatorial", "galactic"]), help="If the map does not say.")
@click.option("--mask-order", type=click.Choice(["ring", "nested"]), help="If the map does not say.")
@click.option("--min-latitude", type=float, help="Leave out the sky within so many degrees of the Galactic plane.")
@click.option("--min-redshift", type=float, help="Leave out nearer objects.")
@click.option("--max-redshift", type=float, help="Leave out more distant objects. Default: where they grow too sparse.")
@_reconstruction
@_hubble
@_omega_matter
@click.option("--w0", type=float, help="Dark energy has w = w0 + wa (1 - a). Default: -1.")
@click.option("--wa", type=float, help="See --w0. Default: 0.")
@_cells
@click.option("--seed", type=click.IntRange(0), help="For the randoms. Default: 0.")
@click.option("--figure", type=PATH, help="Of the footprint and n(z). Default: FOLDER/selection.png, given matplotlib.")
@method_option
@force_option
def survey(**options: Any) -> None:
    """Convert a redshift survey to particles, a mask and randoms.

    \b
    Examples:
      avism convert survey galaxies.fits sdss --max-redshift 0.107
      avism convert survey --each mock_*.fits mocks --randoms randoms.fits --method isotropic
    """
    from .. import convert_survey

    if options["figure"] is None and find_spec("matplotlib"):
        options["figure"] = options["folder"] / SELECTION_FIGURE
    suggest_run(convert_survey(**_given(options)), with_noise=True)


@convert.command(short_help="Cubes of density and velocity.")
@click.argument("cubes", type=PATH, nargs=-1, required=True)
@_folder
@click.option("--preset", type=click.Choice(["2m++", "manticore"], case_sensitive=False))
@click.option("--axes", metavar="ORDER", help="What the indices of the NumPy array stand for, such as xyz or zyx.")
@click.option(
    "--velocity", type=PATH, multiple=True, help="In km/s: one (3, N, N, N) array, or given for each of vx, vy, vz."
)
@click.option(
    "--quantity", type=click.Choice(["delta", "density"]), help="A density is divided by its mean. Default: delta."
)
@click.option("--box", type=float, help="The side, in the length unit.")
@click.option("--length-unit", type=_LENGTHS, help="Comoving. Default: mpc.")
@click.option("--periodic/--open", help="Default: open.")
@click.option("--radius", type=float, help="Mask the cells further than this from the centre. In the length unit.")
@_hubble
@_omega_matter
@_snapshot_redshift
@method_option
@force_option
def grid(**options: Any) -> None:
    """Convert cubes of delta and velocity in npy, npz, HDF5 or FITS.

    A cube is FILE or FILE:NAME. Several are averaged. Without velocities, linear theory is used.

    \b
    Examples:
      avism convert grid fields.h5:delta run --velocity fields.h5:v --axes xyz --box 500 --periodic
      avism convert grid twompp_density.npy run --preset 2m++ --velocity twompp_velocity.npy --radius 200
      avism convert grid mcmc_*.hdf5 run --preset manticore --box 1000 --radius 200
    """
    from .. import convert_grid

    suggest_run(convert_grid(**_given(options)))


@convert.command(short_help="A simulation's snapshots.")
@click.argument("paths", type=PATH, nargs=-1, required=True)
@_folder
@click.option("--part-type", type=click.Choice(["dm", "gas"], case_sensitive=False), help="Default: dm.")
@click.option("--box", type=float, help="The side, in the unit of the positions. Default: the header's.")
@click.option("--length-unit", type=_LENGTHS, help="Default: the header's, or else the one that fits the masses.")
@click.option("--hubble", type=float, help="h. Default: the header's.")
@click.option("--omega-matter", type=float, help="Omega_m. Default: the header's.")
@click.option("--cells", type=int, help="Cells a side. Default: one cell per particle.")
@method_option
@force_option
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
    from .. import convert_snapshot

    suggest_run(convert_snapshot(**_given(options)))
