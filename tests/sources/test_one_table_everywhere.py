"""One table, in every format and as people save it, gives the same result wherever a table is read."""

import gzip

import numpy as np
import pytest
from astropy.table import Table
from support import finished, load
from writers.mismatch_files import flow, xyz

from avism_cli import convert_particles, correlate, members_of_table

OPTIONS = {"box": 100, "cells": 24, "length_unit": "mpc", "periodic": True}
TABLE = Table(xyz(flow()[0][::5].round(4) - 50) | {"radius": np.full(len(flow()[0][::5]), 4.5)})
LINES = [",".join(TABLE.colnames), *(",".join(f"{value:.4f}" for value in row) for row in TABLE)]
TEXT = "\n".join(LINES) + "\n"


def as_text(text, encoding="utf-8"):
    return lambda path: path.write_bytes(text.encode(encoding))


def by_astropy(form, **options):
    return lambda path: TABLE.write(path, format=form, **options)


WRITERS = {
    "t.fits": by_astropy("fits"),
    "t.ecsv": by_astropy("ascii.ecsv"),
    "t.xml": by_astropy("votable"),
    "t.tbl": by_astropy("ascii.ipac"),
    "t.parquet": by_astropy("parquet"),
    "t.hdf5": by_astropy("hdf5", path="table"),
    "t.npy": lambda path: np.save(path, TABLE.as_array()),
    "t.npz": lambda path: np.savez(path, **TABLE),
    "t.csv.gz": lambda path: path.write_bytes(gzip.compress(TEXT.encode())),
    "windows.csv": as_text(TEXT.replace("\n", "\r\n"), "utf-8-sig"),
    "unicode.txt": as_text(TEXT.replace(",", "\t"), "utf-16"),
    "decimal_commas.csv": as_text(TEXT.replace(",", ";").replace(".", ",")),
    "title.csv": as_text(f"Haloes of Jos\xe9\n\n{TEXT},,,\n", "latin-1"),
    "quoted.csv": as_text("\n".join('"' + line.replace(",", '","') + '"' for line in LINES)),
    "blanks.txt": as_text("# " + TEXT.replace(",", "   ")),
    "minus.csv": as_text(TEXT.replace("-", "\N{MINUS SIGN}")),
}


def readings(table, output, folder):
    convert_particles(table, folder, **OPTIONS)
    return {
        "converter": load(folder)[1].particles.position,
        "members": members_of_table(output, table)["void_level_0"],
        "tracers": correlate(output, table, shells=3)["pairs"],
        "randoms": correlate(output, TABLE[::2], randoms=table, shells=3)["xi0"],
        "voids": correlate(output, voids=table, units="mpc", shells=3)["pairs"],
    }


@pytest.fixture(scope="module")
def expected(tmp_path_factory):
    output = finished(convert_particles, TABLE, tmp_path_factory.mktemp("run"), **OPTIONS)
    found = readings(TABLE, output, tmp_path_factory.mktemp("plain"))
    np.testing.assert_allclose(found["converter"].T, flow()[0][::5] - 50, atol=1e-4)
    return output, found


@pytest.mark.parametrize("name", WRITERS)
def test_every_command_reads_the_same_positions(name, expected, tmp_path):
    WRITERS[name](tmp_path / name)
    output, wanted = expected
    for command, values in readings(tmp_path / name, output, tmp_path / "run").items():
        np.testing.assert_allclose(values, wanted[command], rtol=1e-6, err_msg=command)
