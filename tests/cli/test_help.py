"""Help pages that can be scanned."""

import re

import interface
import pytest
from support import OPTIONS, ROOT, foreign_options, succeeds


def sections(command):
    """The options of a help page, by their headings."""
    parts = re.split(r"(?m)^(\w[\w ]*):\n", succeeds(*command.split()[1:], "--help").stdout)[1:]
    options = (re.findall(r"(?m)^  (?:-\w, )?(--[\w-]+)", text) for text in parts[1::2])
    return dict(zip(parts[::2], options, strict=True))


@pytest.mark.parametrize("command", dict(interface.commands()))
def test_no_section_is_long(command):
    assert max(map(len, sections(command).values())) <= 12


def test_the_usual_options_come_first():
    assert sections("avism convert survey")["Options"][:2] == ["--randoms", "--weight"]
    assert list(sections("avism correlate")) == ["Options", "Bins", "Voids", "Tracers", "Lensing"]


def test_three_methods_are_shown():
    assert "[avism|isotropic|fortran]" in succeeds("run", "--help").stdout


def test_every_option_in_a_message_exists():
    """Besides, each call of the command in any test holds its messages against that command's own options."""
    source = "".join(path.read_text() for path in (ROOT / "avism_cli").rglob("*.py"))
    named = set(re.findall(r"""Option\(["']([a-z-]+)["']""", source))
    assert len(named) > 40 and {f"--{name}" for name in named} <= {name for each in OPTIONS.values() for name in each}
    assert foreign_options("avism correlate run", "error: cut it with --min-mass 0")
    assert not foreign_options("avism correlate run", "error: use `avism convert particles --min-mass 0`")
