"""What each column of each result means, and each key of a header. The files and the manual take their texts from here.

An entry lists the names that share a text. In that text, {} stands for the coordinate at the end of a name.
"""

import re

Entries = dict[str, str]

_COORDINATES = {
    **{axis: f"The comoving {axis}" for axis in "xyz"},
    "ra": "The right ascension",
    "dec": "The declination",
    "redshift": "The redshift",
}
_LEVEL = {"level": "The level of the grid; the voids of a finer level are sub-voids"}
_RADIUS = {"radius": "The radius of the sphere that has the void's volume"}
_NOISE = {
    "significance": "The void's deficit of tracers, in Poisson errors of their expected number",
    "false_rate": "An upper bound on the share of chance voids among those that are at least as significant",
}
_SHELL = {
    "r_over_radius": "The middle of the shell, in void radii",
    "r": "The middle of the shell",
    "low": "The inner edge of the shell",
    "high": "The outer edge of the shell",
}

COLUMNS: dict[str, Entries] = {
    "export": {
        **_LEVEL,
        "id": "The void's ID, which is unique within its level",
        "x y z ra dec redshift": "{} of the void's centre, which is of the kind that the header's CENTRE names",
        **_RADIUS,
        "angular_radius": "The angle under which the observer sees the radius",
        "volume": "The comoving volume of the void's cells",
        "density": "The mean of 1 + delta of the smoothed field in the void",
        "min_density": "The minimum of 1 + delta of the smoothed field in the void",
        "mass": "The density times the volume and the mean density of matter; the contrast of any tracers is taken "
        "for that of the matter, with no correction for their bias",
        "ellipticity": "1 - c/a",
        "inverse_porosity": "The void's volume over that of the ellipsoid with its second moments",
        "a b c": "A semi-axis of the ellipsoid with the void's second moments; a is the largest, and c the smallest",
        "a_x a_y a_z b_x b_y b_z c_x c_y c_z": "A component of the unit vector along that semi-axis",
        "touches_mask": "Whether the void has a cell outside the mask or next to its edge",
        "touches_face": "Whether the void comes within three cells of an open face",
        "mask_share": "The share of the void's surface that lies on the edge of the mask",
        "parent": "The ID of the void on the level before that holds this one, or 0",
        "parent_radius": "The radius of that parent, or 0",
        "subvoids": "The number of the void's sub-voids on the next level; 0 on the last level",
        "subvoid_share": "The share of the void's volume that its sub-voids fill; NaN on the last level",
        **_NOISE,
        "geometric_x geometric_y geometric_z geometric_ra geometric_dec geometric_redshift": "{} of the geometric "
        "centre, which is the mean of the void's cells, or of its cubes for the methods avism and fortran",
        "core_x core_y core_z core_ra core_dec core_redshift": "{} of the core, which is the minimum of the density "
        "after smoothing over half the void's radius",
        "seed_x seed_y seed_z seed_ra seed_dec seed_redshift": "{} of the seed from which the void was grown",
        "tracers": "The number of the run's tracers in the void's cells",
        "tracer_mass": "The mass of those tracers",
        "tracer_density": "The summed weight of those tracers over their expected weight",
        "velocity_x velocity_y velocity_z": "A component of the mass-weighted mean velocity of those tracers",
        "enclosed_3r": "The contrast of the tracers within three radii; it is positive for a void in a cloud",
        "edge_distance": "The distance from the geometric centre to the nearest edge of the survey",
    },
    "members": {
        "row": "The object's row in the input, counted from 1",
        "void_level_N": "The ID of the object's void on that level, or 0",
        "environment": "void; wall; edge for a cell beside the mask; outside the run; or omitted by a cut",
        "near_edge": "Whether the object is so near the edge of the searched volume that its environment is biased",
        "survey_edge_distance": "The distance from the edge of the mask or of an open box, measured on a grid",
        "r_over_radius_level_N": "The distance from the geometric centre of the object's void, in that void's radii",
        "edge_distance_level_N": "The distance from the surface of the object's void",
        "delta": "The density contrast of the object's cell on the finest level",
        "nearest_void": "In a wall, the ID of the void of the first level whose surface is nearest; otherwise 0",
        "void_distance": "In a wall, the distance from the surface of that void, to within a cell",
        "nearest_r_over_radius": "In a wall, the distance from the geometric centre of that void, in its radii",
    },
    "summary": {
        **_LEVEL,
        "voids": "The number of voids",
        "filling_fraction": "The share of the searched volume that the voids fill",
        "min_radius": "The minimum of the voids' radii",
        "median_radius": "The median of the voids' radii",
        "max_radius": "The maximum of the voids' radii",
        "mean_delta": "The mean density contrast in the voids, weighted by volume",
        "median_ellipticity": "The median of 1 - c/a",
    },
    "size function": {
        "low": "The lower edge of the bin of radii",
        "high": "The upper edge of the bin of radii",
        "radius": "The geometric mean of the edges",
        "count": "The number of voids or spheres that are counted in the bin",
        "density": "dn/dlnR, the number per comoving volume and unit of ln R",
        "error": "The Poisson error of the density",
        "noise_density": "The density of the voids in Poisson catalogues",
        "searched_volume": "The volume that the count is divided by",
        "density_lower": "The lower end of the central 68% Poisson interval of the density",
        "density_upper": "The upper end of that interval",
    },
    "profiles": {
        "r_over_radius": _SHELL["r_over_radius"],
        "voids": "The number of voids that have cells in the shell",
        "delta": "The mean density contrast of the gridded field",
        "divergence": "The mean divergence of the peculiar velocity, per comoving length",
        "delta_error divergence_error": "The error of the mean over the voids",
    },
    "correlate": {
        **_SHELL,
        "pairs": "The number of pairs of a void and a tracer",
        "xi0": "The monopole of the void-tracer correlation function",
        "xi2": "The quadrupole of the void-tracer correlation function",
        "xi4": "The hexadecapole of the void-tracer correlation function",
        "xi_mu": "xi(r, mu) in equal bins of mu from 0 to 1",
        "radial_velocity": "The mean velocity of the tracers away from the centres",
        "enclosed": "The contrast of the tracers within the outer edge of the shell",
        "sigma": "The comoving surface density in the ring",
        "delta_sigma": "The mean surface density inside the ring, less that in the ring",
        "xi0_error xi2_error xi4_error xi_mu_error radial_velocity_error enclosed_error sigma_error "
        "delta_sigma_error": "The jackknife error of that column",
        "covariance": "Element [l, m, j] is the covariance of multipole l in this shell with multipole m in shell j",
    },
    "spheres": {
        "x y z ra dec redshift": "{} of the sphere's centre",
        "radius": "The radius within which the mean contrast is at most the header's THRESH",
        "void": "The ID of the void at the centre, or 0",
        "inside": "The share of the sphere that lies within the survey or the box",
    },
    "noise": {**_LEVEL, "id": "The void's ID", **_NOISE},
    "track": {
        "snapshot": "The number of the snapshot",
        "redshift": "The redshift of the snapshot",
        "id": "The void's ID in its snapshot",
        "track": "The ID of the main branch, which stays the same while two voids are each other's best match",
        "descendant": "The void of the next snapshot that shares most cells with this one, or 0",
        "progenitor": "The void of the previous snapshot that shares most cells with this one, or 0",
        "descendant_share progenitor_share": "The share of this void's cells that the other void has too",
        **_RADIUS,
        "density": "The mean of 1 + delta in the void",
        "mass": "The mass of the particles or cells in the void",
        "mass_gained": "The part of that mass that was outside all voids in the previous snapshot",
        "mass_lost": "The part of that mass that will be outside all voids in the next snapshot",
        "centre_x centre_y centre_z": "{} of the geometric centre",
        "parent_id": "The ID of the void on the level before that holds this one, or 0",
    },
    "pairs": {
        "id_a id_b": "The ID of the void in that run or list",
        "radius_a radius_b": "The radius of the void in that run or list",
        "distance": "The distance between the geometric centres",
        "shared": "The common volume over that of the union",
    },
    "recurrence": {
        "id": "The ID of the void in the reference",
        "x y z": "{} of the geometric centre",
        **_RADIUS,
        "recurrence": "The share of the realisations in which the void has a match",
        "centre_scatter": "The rms distance of those matches from their mean position",
        "radius_scatter": "The standard deviation of the radii of those matches",
    },
    "agreement": {
        **_LEVEL,
        "voids_a voids_b": "The number of voids in that run",
        "voids_matched": "The number of pairs that share over half of their cells",
        "void_cells_shared": "Of the cells that are void in either run, the share that is void in both",
        "void_cells_kept": "Of the same cells, the share that lies in both voids of a pair",
        "labels_identical": "The share of all cells that have the same ID in both runs",
        "delta_rms delta_max": "The rms or the maximum of the differences in delta, over max(1, 1 + delta)",
        "divergence_rms divergence_max": "The same for the divergence, over its standard deviation",
    },
    "mock": {
        "true_radius": "(abc)^(1/3) of the true void",
        "id": "The ID of the matching void, or 0",
        "centre_offset": "The distance between the centres, in true radii",
        "radius_error": "The radius over the true radius, less 1",
        "ellipticity_error": "The ellipticity less the true one",
    },
    "snapshots": {
        "snapshot": "The number of the snapshot",
        "redshift snapshot_redshift": "The redshift of the snapshot",
    },
}

# Each text fits beside its value in the header of a FITS file. Lengths are in BOXUNIT.
HEADER = {
    "format": "2: x, y, z are the CENTRE, and not the seed",
    "version": "The version of avism that found the voids",
    "input": "particles, grid, hdf5 or masclet",
    "parttype": "The matter that was taken of a simulation",
    "ntracers": "The number of tracers or particles",
    "nrandoms": "The number of randoms",
    "partmass": "The mass of a particle without one, in Msun",
    "minmass": "The minimum mass of the tracers, in Msun",
    "weights": "The weights of the tracers",
    "hubble": "H0 in units of 100 km/s/Mpc",
    "omega_m": "The density of matter today",
    "w0": "Dark energy has w = w0 + wa (1 - a)",
    "wa": "The evolution of w",
    "assumed": "The values that nobody stated",
    "redshift": "The redshift of the run",
    "zmin": "The lowest redshift of a survey's tracers",
    "zmax": "The highest redshift of a survey's tracers",
    "area": "A survey's effective area in square degrees",
    "volume": "The searched volume, before any cuts",
    "box": "The side of the box",
    "boxunit": "The unit of all lengths in this header",
    "periodic": "Whether the box wraps at its faces",
    "recon": "Whether the tracers are in real space",
    "rsmooth": "The smoothing of the reconstruction",
    "raim": "The aim of that smoothing",
    "bias": "The linear bias in the reconstruction",
    "growth": "The growth rate in the reconstruction",
    "method": "isotropic, avism or fortran",
    "levels": "The levels that were searched",
    "cells": "The cells along a side",
    "scheme": "How the density was put on the grid",
    "vscheme": "The source of the velocity divergence",
    "nngb": "The neighbours of SPH",
    "width": "The width of the Gaussian density",
    "cosmean": "Whether delta refers to the cosmic mean",
    "smooth": "The smoothing of the watershed",
    "dcentre": "A seed's delta is below this",
    "dedge": "A void ends where delta reaches this",
    "gradient": "A void ends where delta rises faster",
    "divmin": "A void ends below this divergence, in c/Mpc",
    "rmin": "The minimum radius of a void",
    "rparent": "The minimum radius of a parent",
    "level": "The level of the table's voids",
    "cuts": "The conditions on the voids",
    "nvoids": "The number of voids or spheres",
    "zeff": "Their mean redshift",
    "centre": "The kind of the voids' centres",
    "coords": "Positions are those of the box or the table",
    "voids": "The voids are those of the user's table",
    "nvoids_b": "The number of voids in the second run",
    "edgecut": "A counted void is so many radii from an edge",
    "thresh": "The density contrast of the spheres",
    "sphmin": "The minimum radius of the spheres",
    "inside": "The minimum share of a sphere inside",
    "voidrec": "Whether the voids are in real space",
    "stacking": "Whether pairs or voids count alike",
    "flowstck": "The same for the flow, if that differs",
    "nregions": "The regions of the jackknife",
    "depth": "The length that is projected",
    "nmocks": "The number of mocks or realisations",
    "minshare": "The minimum overlap of a match",
}


def descriptions(kind: str) -> dict[str, str]:
    """Give the description of each column that a kind of result can have, in the order of the manual."""
    return {
        name: text.format(_COORDINATES.get(name.rpartition("_")[2]))
        for names, text in COLUMNS[kind].items()
        for name in names.split()
    }


def level_suffix(level: int) -> str:
    return f"level_{level}".replace("-", "minus_")


def general_name(name: str) -> str:
    """Give the name under which a column of one level is described."""
    return re.sub(r"level_(minus_)?\d+$", "level_N", name)
