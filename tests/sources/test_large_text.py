"""Large text tables give the values, warnings and refusals of the general reader."""

import numpy as np
from hypothesis import example, given, settings
from hypothesis import strategies as st
from support import refuses, succeeds

from avism_cli import AvismError
from avism_cli.sources.tables import text

ODD_CELLS = [
    "",
    "nan",
    "inf",
    "1d3",
    "1,5",
    "1,500",
    '"7"',
    '"a,b"',
    "1e",
    "-",
    "1 2",
    "0x1",
    "1e999",
    "1_0",
    "é",
    "\N{MINUS SIGN}1",
]
ODD_LINES = [
    "",
    "  ",
    "# note",
    "x,y,z",
    "1",
    ",,,",
    "\r",
    '1,"two',
    'lines",3',
    "1,2,3,4,5",
    "1\r2",
    "Total 1 2",
    "\x0c",
]


def outcome(read, caplog):
    caplog.clear()
    try:
        table = read()
    except AvismError as error:
        return str(error)
    found = [[column.name for column in table.columns], list(caplog.messages)]
    for column in table.columns:
        try:
            found += [np.nan_to_num(column.numbers(), nan=-99).tolist(), column.texts().tolist()]
        except AvismError as error:
            found.append(str(error))
    try:
        return [*found, [table.row_name(row) for row in range(len(table.columns[0].texts()))]]
    except AvismError as error:
        return str(error)


def test_any_file_reads_as_it_does_line_by_line(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(text, "_HEAD", 1600)
    monkeypatch.setattr(text, "_SAMPLE", 20)
    path, numbers = tmp_path / "table.txt", np.random.default_rng(1).normal(size=(200, 3)).round(4)

    @settings(max_examples=300, deadline=None, derandomize=True, database=None)
    @given(
        st.sampled_from([",", ", ", ";", "\t", " ", "   ", "|"]),
        st.sampled_from(["\n", "\r\n"]),
        st.lists(st.tuples(st.integers(1, 200), st.integers(0, 2), st.sampled_from(ODD_CELLS)), max_size=3),
        st.lists(st.tuples(st.integers(2, 201), st.sampled_from(ODD_LINES)), max_size=2),
        st.booleans(),
    )
    @example("\t", "\n", [(1, 0, "1 2")], [], False)
    def check(separator, ending, cells, odd_lines, ends_line):
        rows = [["x", "y", "z"], *numbers.astype(str).tolist()]
        for row, column, cell in cells:
            rows[row][column] = cell
        lines = [separator.join(row) for row in rows]
        for at, line in odd_lines:
            lines.insert(at, line)
        path.write_bytes((ending.join(lines) + ending * ends_line).encode())
        outcomes = []
        for limit in (0, 10**6):
            monkeypatch.setattr(text, "_LARGE", limit)
            outcomes.append(outcome(lambda: text.read_text(path, path), caplog))
        streamed, whole = outcomes
        assert streamed == whole or ("looks like a total" in streamed and "looks like a total" in whole)

    check()


def test_a_large_table_converts_as_its_arrays_do_and_names_a_bad_line(tmp_path, random):
    table = random.uniform(0, 100, (120_000, 3))
    np.savetxt(tmp_path / "haloes.csv", table, delimiter=",", header="x,y,z")
    np.savez(tmp_path / "haloes.npz", x=table[:, 0], y=table[:, 1], z=table[:, 2])
    assert (tmp_path / "haloes.csv").stat().st_size > 2**23
    for kind in ("csv", "npz"):
        succeeds(
            "convert",
            "particles",
            f"haloes.{kind}",
            kind,
            "--box",
            100,
            "--length-unit",
            "mpc",
            "--periodic",
            cwd=tmp_path,
        )
    written = [(tmp_path / kind / "input_data/bin_file_part00001").read_bytes() for kind in ("csv", "npz")]
    assert written[0] == written[1]
    with (tmp_path / "haloes.csv").open("a") as file:
        file.write("1,n/a,3\n4,5,6\n")
    refuses(
        ["line 120002", "'n/a'"],
        "convert",
        "particles",
        "haloes.csv",
        "bad",
        "--box",
        100,
        "--length-unit",
        "mpc",
        "--open",
        cwd=tmp_path,
    )


def test_a_large_table_that_a_browser_has_unpacked_keeps_its_suffix(tmp_path, random):
    values, path = random.uniform(0, 100, (20_000, 3)), tmp_path / "haloes.txt"
    np.savetxt(path, values, header="x y z")
    path = path.rename(tmp_path / "haloes.txt.gz")
    assert np.array_equal(text.read_text(path, path).numbers("x,y,z", 3).T, values)
