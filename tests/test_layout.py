"""The package's imports follow the order that docs/algorithm.md gives."""

import ast
import re

import pytest
from support import ROOT

PACKAGE = ROOT / "avism_cli"
STAGES = {"readers", "gridding", "finder", "outputs"}


def documented_order():
    table = (ROOT / "docs/algorithm.md").read_text().partition("| folder | job |")[2].partition("\n\n")[0]
    return [name for row in table.splitlines()[2:] for name in re.findall(r"`(\w+)", row.split("|")[1])]


def imported_parts(path):
    depth = len(path.relative_to(PACKAGE).parts)
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom) and node.level == depth:
            yield from [node.module.partition(".")[0]] if node.module else (alias.name for alias in node.names)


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
