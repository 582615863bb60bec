"""The package's imports follow the order that docs/contributing.md gives."""

import ast
import re
from collections import Counter
from importlib.util import resolve_name

import pytest
from support import ROOT, write

PACKAGE = ROOT / "avism_cli"
STAGES = {"readers", "gridding", "finder", "outputs"}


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
        ("from ..jobs.plan import make_plan", "jobs"),
        ("from .. import jobs", "jobs"),
        ("from avism_cli.jobs import plan", "jobs"),
        ("import avism_cli.jobs.plan", "jobs"),
        ("import avism_cli as api", "__init__"),
    ],
)
def test_every_form_of_import_is_seen(tmp_path, line, part):
    path = write(tmp_path / "avism_cli/finder/level.py", line.encode())
    assert list(imported_parts(path, tmp_path / "avism_cli")) == [part]


def test_the_docs_name_every_part_of_the_package():
    assert sorted(documented_order()) == sorted(
        path.stem for path in PACKAGE.iterdir() if path.name[0] != "_" and path.suffix in ("", ".py")
    )


@pytest.mark.parametrize("part", documented_order()[:-1])
def test_no_import_runs_back_up_or_to_a_neighbouring_stage(part):
    order, paths = documented_order(), [*PACKAGE.glob(f"{part}/**/*.py"), *PACKAGE.glob(f"{part}.py")]
    imported = {name for path in paths for name in imported_parts(path)} - {part, "__version__"}
    assert paths and imported <= set(order[: order.index(part)])
    assert part not in STAGES or not imported & STAGES
    assert part not in ("gridding", "finder") or imported <= {"model", "runtime"}


@pytest.mark.parametrize("part", ["analysis", "figures"])
def test_the_analyses_reach_data_only_through_the_run(part):
    imported = {name for path in PACKAGE.glob(f"{part}/**/*.py") for name in imported_parts(path)}
    assert "run" in imported and not imported & {"catalogues", "readers", "snapshots", "folder", "outputs"}


def nodes_outside(folder):
    for path in PACKAGE.rglob("*.py"):
        if path.relative_to(PACKAGE).parts[0] != folder:
            yield from ((path, node) for node in ast.walk(ast.parse(path.read_text())))


def test_only_the_run_uses_its_store_and_its_private_members():
    inside = (node for path in PACKAGE.glob("run/*.py") for node in ast.walk(ast.parse(path.read_text())))
    names = {getattr(node, "attr", None) or getattr(node, "name", None) or "" for node in inside}
    hidden = {name for name in names if re.match("_[a-z]", name)} - {"_replace"} | {"store", "settings"}
    assert {"_rows", "_run"} <= hidden
    order = documented_order()
    users = order[order.index("run") + 1 :]  # the others cannot import a run
    uses = [
        f"{path.name}: {ast.unparse(node)}"
        for path, node in nodes_outside("run")
        if path.relative_to(PACKAGE).parts[0].removesuffix(".py") in users
        if isinstance(node, ast.Attribute) and node.attr in hidden and ast.unparse(node.value) != "self"
    ]
    assert uses == []


def test_no_two_classes_share_a_name():
    names = Counter(node.name for _, node in nodes_outside(None) if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []


def test_the_folders_of_the_tests_mirror_the_source():
    folders = {path.parent.relative_to(ROOT / "tests") for path in ROOT.glob("tests/*/**/test_*.py")}
    assert {str(folder) for folder in folders if not (PACKAGE / folder).is_dir()} == {"defaults", "promises"}
