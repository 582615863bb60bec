"""Reading and writing voids.dat."""

from contextlib import suppress
from dataclasses import replace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import BASE, REAL, needs_real_data

from avism_cli import AvismError
from avism_cli.runfolder.config import Config
from avism_cli.runfolder.config_text import parse_config, read_config, render_config

CONFIG = replace(BASE, box=147.5, write_cubes=True, divergence_threshold=2e-6, masclet_density="gas", files=4)
TEXT = render_config(CONFIG)
seeded = settings(derandomize=True, database=None, deadline=None, max_examples=300)


def parsed(raw):
    return parse_config(raw).config


def edited(change_label=lambda label: label, change_value=lambda value: value, without=()):
    lines, result = TEXT.splitlines(), []
    for index, line in enumerate(lines):
        if line.startswith("*"):
            result.append(line)
        elif line.endswith(">") and not line.startswith(without):
            result += [change_label(line), change_value(lines[index + 1])]
    return "\n".join(result)


def with_value(label, value):
    lines = TEXT.splitlines()
    index = next(index for index, line in enumerate(lines) if line.startswith(label)) + 1
    return "\n".join([*lines[:index], value, *lines[index + 1 :]]).encode(), index + 1


@pytest.mark.parametrize(
    "raw",
    [
        TEXT.replace("\n", "\r\n").encode(),
        TEXT.replace("\n", "\r").encode(),
        TEXT.replace("\n", "\n \n").encode(),
        TEXT.encode("utf-8-sig"),
        TEXT.encode("utf-16"),
        TEXT.encode("utf-16-be"),
        TEXT.replace("box size", "tamaño de la caja\x85").encode("latin-1"),
        (TEXT + "\nRun of 3 May.\nAsk before changing.\n12 was too few\n").encode(),
        edited(lambda label: "3 things to set here").encode(),
        edited(lambda label: "12").encode(),
        TEXT.replace("*", "=").encode(),
        TEXT.partition("\n")[2].encode(),
        edited(lambda label: "").encode(),
        edited(lambda label: "! " + label).encode(),
        edited(change_value=lambda value: f"\t{value.replace(',', ' ')}  was 64, 3").encode(),
        edited(change_value=lambda value: f"{value.replace(',', ' , ')}! note").encode(),
        TEXT.replace("24,24,24", "3*24")
        .replace("147.5", "1.475D2")
        .replace("10.0", "10.")
        .replace("5000000", "5e6")
        .encode(),
    ],
    ids=lambda raw: "",
)
def test_files_as_people_save_them_read_alike(raw):
    assert parsed(raw) == CONFIG


def test_older_layouts_get_defaults_for_what_they_lack():
    june, absent = ("HDF5 reader", "survey"), {"files": 1}
    assert parsed(edited(without=june).encode()) == CONFIG
    assert parsed(edited(without=(*june, "HDF5:")).encode()) == replace(CONFIG, **absent)
    march = edited(without=(*june, "HDF5:", "divergence threshold")).replace("five array", "pieces\n0\nfive array")
    assert parsed(march.encode()) == replace(CONFIG, **absent, divergence_threshold=0.0)
    manual = edited(without=(*june, "write", "five", "divergence from", "density from"))
    assert parsed(manual.encode()) == replace(CONFIG, write_cubes=False, masclet_density="all")


@needs_real_data
@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("2025-03", {"centre_threshold": -0.8, "min_radius": 3, "write_cubes": True, "masclet_density": "dark matter"}),
        ("2025-05", {"kind": "particles", "neighbours": 32, "periodic": False}),
        ("2025-06", {"files": 100, "dark_matter_mass": 4.7e8, "box": 302.63}),
        ("2025-manual", {"first": 1300, "kind": "masclet", "write_cubes": False, "masclet_divergence": "all"}),
        ("2026", {"hdf5_reader": "flamingo", "neighbours": 256, "survey": False}),
    ],
)
def test_the_real_layouts(name, expected):
    assert vars(read_config(REAL / f"configs/{name}.dat")).items() >= expected.items()


@pytest.mark.parametrize(
    ("label", "value", "words"),
    [
        ("box size", "large", "box size"),
        ("box size", "147,5", "decimal point"),
        ("box size", "1e999", "box size"),
        ("h, Omega", "0,678 0,31", "decimal point"),
        ("h, Omega", "67.8, 0.31", "H0"),
        ("snapshots", "1,5", "3 numbers"),
        ("snapshots", "1,5,0", "step"),
        ("snapshots", "5,1,1", "step"),
        ("cells of the coarsest", "24,24,32", "equal"),
        ("cells of the coarsest", "3*100000", "2048"),
        ("levels", "0,12", "2048"),
        ("periodic", "2", "0 to 1"),
        ("divergence threshold", "none", "divergence"),
        ("survey", "1", "periodic"),
        ("SPH neighbours", "32.5", "whole"),
        ("density from", "gas", "density from"),
    ],
)
def test_an_error_gives_the_line_what_was_expected_and_what_was_found(label, value, words):
    raw, line = with_value(label, value)
    with pytest.raises(AvismError) as error:
        parsed(raw)
    assert str(error.value).startswith(f"line {line}: expected")
    assert words in str(error.value) and str(error.value).endswith(f"found '{value}'")


@pytest.mark.parametrize("index", [index for index, line in enumerate(TEXT.splitlines()) if line.endswith(">")])
def test_a_missing_value_never_shifts_the_others(index):
    lines = TEXT.splitlines()
    with pytest.raises(AvismError, match="line"):
        parsed("\n".join(lines[: index + 1] + lines[index + 2 :]).encode())


@seeded
@given(
    st.builds(
        Config,
        last=st.integers(1, 99999),
        box=st.floats(1e-3, 1e7),
        periodic=st.booleans(),
        centre_threshold=st.floats(-1e9, 1e9),
        divergence_threshold=st.floats(-1, 1),
        kind=st.sampled_from(["masclet", "particles", "grid", "hdf5"]),
        density_scheme=st.sampled_from(["sph", "tsc"]),
        neighbours=st.integers(2, 10000),
        most_particles=st.integers(0, 10**12),
    )
)
def test_a_config_survives_the_round_trip(config):
    assert parsed(render_config(config).encode()) == config


@seeded
@given(
    st.integers(0, len(TEXT)),
    st.integers(0, len(TEXT)),
    st.binary(max_size=6) | st.text("0123456789.,*-eD \n").map(str.encode),
)
def test_a_cut_or_altered_file_raises_only_our_error(start, length, inserted):
    raw = TEXT.encode()
    for altered in (
        raw[:start],
        raw[:start] + inserted + raw[start + length % 5 :],
        raw[:start] + raw[start + length :],
    ):
        with suppress(AvismError):
            assert not list(parsed(altered).faults())
