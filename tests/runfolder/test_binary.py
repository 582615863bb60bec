"""Binary particles and grids in every form, and Fortran records."""

import io
import struct
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import BASE, run, succeeds, write
from writers.run_folders import binary, grid_run, particle_run, records

from avism_cli import AvismError, Output
from avism_cli.model.inputs import Share
from avism_cli.runfolder.inputs import open_snapshot
from avism_cli.sources.records import scan, write_records

FORMS = [
    {"order": order, "width": width, **layout}
    for order in "<>"
    for width in (4, 8)
    for layout in ({}, {"stream": True}, {"piece": 1001})
]
seeded = settings(derandomize=True, database=None, deadline=None, max_examples=200)


@pytest.mark.parametrize("header", ["qf", "id", "qd", "if"])
@pytest.mark.parametrize("moving", [True, False])
def test_every_form_of_particles_gives_the_same_output(header, moving, tmp_path, columns):
    columns, settings = (
        columns if moving else columns[[0, 1, 2, 6]],
        {"density_scheme": "tsc", "velocity_scheme": "tsc"},
    )
    clean = run(particle_run(tmp_path, columns, redshift=0.3, **settings))
    for form in FORMS:
        assert (
            run(particle_run(tmp_path, columns, header=header, redshift=np.float32(0.3), form=form, **settings))
            == clean
        )


@pytest.mark.parametrize("header", ["f", "d"])
@pytest.mark.parametrize("count", [1, 4])
def test_every_form_of_grid_gives_the_same_output(header, count, tmp_path, fields):
    clean = run(grid_run(tmp_path, fields[:count]))
    for form in FORMS:
        assert run(grid_run(tmp_path, fields[:count], header=header, form=form)) == clean


def test_one_line_says_that_a_form_is_not_the_standard_one(tmp_path, columns):
    assert "standard form" not in succeeds("check", cwd=particle_run(tmp_path, columns)).stdout
    log = succeeds("run", cwd=particle_run(tmp_path, columns, form={"order": ">", "stream": True})).stdout
    (line,) = [line for line in log.splitlines() if "standard form" in line]
    assert "plain stream" in line and "big-endian" in line


@pytest.mark.parametrize(
    ("header", "redshift"), [("id", 2.0), *(("qf", z) for z in (0.5, 1.0, 1.5, 1.625, 1.75, 1.875, 2.125, 2.25, 3.0))]
)
def test_a_12_byte_header_is_read_as_the_standard_says_if_it_can_be(header, redshift, tmp_path, columns):
    source = open_snapshot(BASE, particle_run(tmp_path, columns, header=header, redshift=redshift), 1)
    assert source.redshift == redshift and not source.warnings


def test_particles_on_a_periodic_face_or_just_beyond_are_wrapped(tmp_path, columns):
    columns[0, :3] = -40, -40 + 2**-12, 40 - 2**-12
    clean = run(particle_run(tmp_path, columns))
    columns[0, :3] = 40, 40 + 2**-12, -40 - 2**-12
    assert run(particle_run(tmp_path, columns)) == clean


def test_delta_below_minus_one_is_accepted(tmp_path, fields):
    fields[0] *= 2
    run(grid_run(tmp_path, fields))
    assert Output(tmp_path).map().delta.min() < -1.5 and len(Output(tmp_path).voids())


def test_a_grids_velocities_are_used_whatever_the_flag_says(tmp_path, fields, caplog):
    caplog.set_level("INFO", "avism")
    assert run(grid_run(tmp_path, fields)) == run(grid_run(tmp_path, fields, has_velocity=False))
    assert "has velocities though" in caplog.text


def test_pieces_have_gfortrans_counts():
    file = io.BytesIO()
    write_records(file, [np.zeros(10, "i4")], 16)
    assert [word for word in np.frombuffer(file.getvalue(), "<i4") if word] == [-16, 16, -16, -16, 8, -8]


@seeded
@given(st.lists(st.binary(max_size=60), min_size=1, max_size=5), st.integers(1, 70))
def test_records_survive_the_round_trip(tmp_path_factory, items, piece):
    with (tmp_path_factory.getbasetemp() / "records").open("w+b") as file:
        write_records(file, [np.frombuffer(item, "u1") for item in items], piece)
        file.seek(0)
        assert file.read() == records(items, piece=piece)
        assert [record.read(file) for record in scan(file, "little")] == items


@seeded
@given(st.sampled_from(FORMS), st.integers(0, 700), st.binary(min_size=1, max_size=4))
def test_an_altered_file_raises_only_our_error(tmp_path_factory, form, place, noise):
    folder = tmp_path_factory.getbasetemp() / "altered"
    raw = binary(struct.pack(form["order"] + "qf", 21, 0), np.ones((7, 21)), **form)
    for start in (place % 24, place % len(raw)):
        write(folder / "input_data/bin_file_part00001", raw[:start] + noise + raw[start + len(noise) :])
        with suppress(AvismError):
            assert np.isfinite(open_snapshot(BASE, folder, 1).load(Share()).particles.columns).all()


@pytest.mark.parametrize("form", FORMS, ids=str)
def test_a_file_that_is_cut_at_any_byte_is_refused(form, tmp_path):
    raw = binary(struct.pack(form["order"] + "qf", 21, 0), np.ones((7, 21)), **form)
    # A stream has no markers. At these sizes, its bytes are a whole stream with another header or precision.
    whole = {header + 7 * 21 * width for header in (8, 12, 16) for width in (4, 8)} if form.get("stream") else set()
    for size in set(range(len(raw))) - whole:
        write(tmp_path / "input_data/bin_file_part00001", raw[:size])
        with pytest.raises(AvismError):
            open_snapshot(BASE, tmp_path, 1)
