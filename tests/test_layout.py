"""The package's imports follow the order that docs/contributing.md gives."""

import ast
import re
import sys
from collections import Counter
from importlib.util import resolve_name
from pathlib import Path

import numpy as np
import pytest
from support import ROOT, run, write
from writers.run_folders import particle_run

import avism_cli
from avism_cli.sources.reading import TableRows
from avism_cli.sources.tables.table import Column, Table

PACKAGE = ROOT / "avism_cli"


def documented_order():
    table = (ROOT / "docs/contributing.md").read_text().partition("| folder | job |")[2].partition("\n\n")[0]
    return [name for row in table.splitlines()[2:] for name in re.findall(r"`(\w+)", row.split("|")[1])]


def imported_parts(path, package=PACKAGE):
    """The parts of the package that a module imports, by relative or absolute name."""
    home = ".".join(path.relative_to(package.parent).parts[:-1])
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), home)
            names = [f"{module}.{alias.name}" for alias in node.names]
        else:
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        yield from (f"{name}.__init__".split(".")[1] for name in names if name.partition(".")[0] == package.name)


@pytest.mark.parametrize(
    ("line", "part"),
    [
        ("from ..pipeline.plan import make_plan", "pipeline"),
        ("from .. import pipeline", "pipeline"),
        ("from avism_cli.pipeline import plan", "pipeline"),
        ("import avism_cli.pipeline.plan", "pipeline"),
        ("import avism_cli as api", "__init__"),
    ],
)
def test_every_form_of_import_is_seen(tmp_path, line, part):
    path = write(tmp_path / "avism_cli/finder/level.py", line.encode())
    assert list(imported_parts(path, tmp_path / "avism_cli")) == [part]


def test_the_docs_name_every_part_of_the_package():
    assert sorted(documented_order()) == sorted(
        path.name for path in PACKAGE.iterdir() if path.name[0] != "_" and path.is_dir()
    )


@pytest.mark.parametrize("part", documented_order()[:-1])
def test_no_import_runs_back_up(part):
    order, paths = documented_order(), list(PACKAGE.glob(f"{part}/**/*.py"))
    imported = {name for path in paths for name in imported_parts(path)} - {part, "__version__"}
    assert paths and imported <= set(order[: order.index(part)])
    assert part not in ("gridding", "finder") or imported <= {"model", "runtime"}


@pytest.mark.parametrize("part", ["analysis", "figures"])
def test_the_analyses_reach_data_only_through_the_run(part):
    readers = r"\b(open_snapshot|open_table|each_table|read_tables|read_record|read_levels|read_maps|layout)\b[(.]"
    assert [path.name for path in PACKAGE.glob(f"{part}/*.py") if re.search(readers, path.read_text())] == []


def nodes_outside(folder):
    for path in PACKAGE.rglob("*.py"):
        if path.relative_to(PACKAGE).parts[0] != folder:
            yield from ((path, node) for node in ast.walk(ast.parse(path.read_text())))


def test_only_the_run_uses_its_store_and_its_private_members():
    inside = (node for path in PACKAGE.glob("results/*.py") for node in ast.walk(ast.parse(path.read_text())))
    names = {getattr(node, "attr", None) or getattr(node, "name", None) or "" for node in inside}
    hidden = {name for name in names if re.match("_[a-z]", name)} - {"_replace"} | {"store"}
    assert {"_rows", "_store"} <= hidden
    order = documented_order()
    users = order[order.index("results") + 1 :]  # the others cannot import a run
    uses = [
        f"{path.name}: {ast.unparse(node)}"
        for path, node in nodes_outside("results")
        if path.relative_to(PACKAGE).parts[0].removesuffix(".py") in users
        if isinstance(node, ast.Attribute) and node.attr in hidden and ast.unparse(node.value) != "self"
    ]
    assert uses == []


def test_no_two_classes_share_a_name():
    names = Counter(node.name for _, node in nodes_outside(None) if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []


def test_the_folders_of_the_tests_mirror_the_source():
    folders = {path.parent.relative_to(ROOT / "tests") for path in ROOT.glob("tests/*/**/test_*.py")}
    assert {str(folder) for folder in folders if not (PACKAGE / folder).is_dir()} == set()


def test_a_table_that_is_passed_to_correlate_crosses_few_files(tmp_path, columns):
    """A file is crossed if one of its functions is given the table, a column of it, or the rows that were read."""
    run(particle_run(tmp_path, columns))
    np.savetxt(tmp_path / "table.txt", columns[:3].T, header="x y z")
    files = set()

    def note(frame, event, argument):
        values = frame.f_locals.values() if event == "call" else ()
        if any(isinstance(value, Table | Column | TableRows) or value is path for value in values):
            files.add(Path(frame.f_code.co_filename))

    path = tmp_path / "table.txt"
    sys.setprofile(note)
    try:
        avism_cli.correlate(tmp_path, path)
    finally:
        sys.setprofile(None)
    crossed = sorted(str(file.relative_to(PACKAGE)) for file in files if file.is_relative_to(PACKAGE))
    assert 5 < len(crossed) <= 15, crossed
