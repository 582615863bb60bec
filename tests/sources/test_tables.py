"""Tables as people save them."""

import csv

import h5py
import numpy as np
import pytest
from astropy.table import Table
from support import write

from avism_cli import AvismError, ResultTable
from avism_cli.sources.tables.opening import open_table

ROWS = [(1.5, -2.25, 30.0), (4.125, 5e-3, -6.0), (7.0, 8.5, 1234.5), (0.25, 0.5, 0.75)]
CLEAN = "x,y,z\n" + "".join(",".join(map(str, row)) + "\n" for row in ROWS)
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
SPACED = CLEAN.replace(",", "   ")


def read(path, selection="x,y,z"):
    with open_table(path) as table:
        return [tuple(row) for row in table.numbers(selection, 3).T]


@pytest.mark.parametrize(
    "raw",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
        CLEAN.upper().encode(),
        CLEAN.replace(",", " , ").encode(),
        CLEAN.replace("\n", ",\n\n,,,\n").encode(),
        CLEAN.replace("x,y,z", "x [Mpc/h],y (Mpc/h),z(3)").encode(),
        CLEAN.replace("x,y,z", "x,y,z\nMpc,Mpc,Mpc").encode(),
        f"Catálogo 2026,,\nmade 3 May\n\n{CLEAN}".encode("latin-1"),
        "".join(f'"{line.replace(",", chr(34) + "," + chr(34))}"\n' for line in CLEAN.splitlines()).encode(),
        "".join(f'"NGC 1, a",{line}\n' for line in CLEAN.splitlines()).encode(),
        EUROPEAN.encode(),
        f"sep=;\n{EUROPEAN}".encode(),
        EUROPEAN.replace(";", " ").encode(),
        f"# made by hand\n# {SPACED}".replace("0.005", "5D-3").encode(),
        f"My three columns\n{SPACED}".encode(),
    ],
    ids=lambda raw: "",
)
def test_untidy_text_reads_as_clean_text(raw, tmp_path):
    assert read(write(tmp_path / "table", raw)) == ROWS


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (CLEAN.replace("8.5", "n/a"), "line 4: column 2 holds 'n/a'"),
        (CLEAN.replace("1.5", ""), "line 2: column 1 holds ''"),
        (CLEAN.replace("1.5", "#N/A"), "line 2: column 1"),
        (CLEAN.replace("8.5", "nan"), "line 4: column 'y' is NaN"),
        (CLEAN.replace("1234.5", "1,234.5"), "line 4 has 4 values"),
        (SPACED.replace("30.0", ""), "line 2 has 2 values"),
        (CLEAN.replace("1234.5", '"1,234"'), "decimals or thousands"),
        (EUROPEAN.replace("1234,5", "1.234"), "decimals or thousands"),
        (CLEAN + "end,,\n", "line 6"),
        ("".join(f"a,{line}\n" for line in CLEAN.splitlines()) + "Total,1,2,3\n", "line 6 looks like a total"),
        (CLEAN.replace("x,y,z", "x,x,z"), "'x' (column 1) or 'x' (column 2)"),
        ("x,y,z\n", "no row of numbers"),
        ("", "empty"),
    ],
)
def test_a_faulty_row_is_named_and_never_dropped(text, words, tmp_path):
    with pytest.raises(AvismError) as error:
        read(write(tmp_path / "table.csv", text.encode()))
    assert "table.csv" in str(error.value) and words in str(error.value)


def test_a_row_that_is_commented_out_draws_a_warning(tmp_path, caplog):
    assert len(read(write(tmp_path / "table", CLEAN.replace("7.0", "#7.0").encode()))) == 3
    assert "line 4" in caplog.text


def test_binary_formats_and_ways_to_pick_columns(tmp_path):
    values = np.array(ROWS)
    named = np.rec.fromarrays(values.T, names="X,Y,Z")
    np.save(tmp_path / "plain.npy", values)
    np.save(tmp_path / "turned.npy", values.T)
    np.save(tmp_path / "named.npy", named)
    np.savez(tmp_path / "a.npz", pos=values, m=values[:, 0])
    Table(named).write(tmp_path / "named.fits")
    Table({"id": np.arange(4), "pos": values}).write(tmp_path / "vector.fits")
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["Haloes/Position"], file["Haloes/rows"], file["box"] = values, named, 100
    for name, selection in [
        *[
            ("plain.npy", "1-3"),
            ("turned.npy", "1,2,3"),
            ("named.npy", "x,y,z"),
            ("a.npz", "pos"),
            ("named.fits", "x,y,z"),
        ],
        *[("vector.fits", "2-4"), ("vector.fits", "pos:1,pos:2-3"), ("a.h5", "position"), ("a.h5", "x,y,z")],
    ]:
        assert read(tmp_path / name, selection) == ROWS
    for name in ("plain.npy", "a.npz", "a.h5", "named.fits"):
        with pytest.raises(AvismError):
            read(
                write(tmp_path / f"cut-{name}", (tmp_path / name).read_bytes()[: 5790 if "fits" in name else -40]),
                "1-3",
            )


def test_users_text_stays_text(tmp_path):
    names = ["=SUM(A1)", 'a,"b"\nc', "007", "-12.5"]
    ResultTable({"name": names}).write(tmp_path / "a.csv")
    with (tmp_path / "a.csv").open(newline="") as file:
        assert [row["name"] for row in csv.DictReader(file)] == ["'=SUM(A1)", *names[1:]]
