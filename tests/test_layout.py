"""The package's imports follow the order that docs/contributing.md gives."""

import ast
import re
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
