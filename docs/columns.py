"""Write columns.md from the texts that the result files hold."""

from pathlib import Path

from avism_cli.results.columns import COLUMNS, HEADER

PAGE = Path(__file__).with_name("columns.md")
_TITLES = {
    "export": "export",
    "members": "members",
    "summary": "stats: the summary",
    "size function": "stats: the size function",
    "profiles": "stats: the profiles",
    "pairs": "compare: pairs of voids",
    "recurrence": "compare: realisations",
    "agreement": "compare: two runs",
    "mock": "mock --score",
    "snapshots": "Several snapshots",
}


def page() -> str:
    lines = [
        "# Columns and headers",
        "",
        "`docs/columns.py` writes this page from the descriptions in the result files.",
    ]
    for kind, entries in COLUMNS.items():
        lines += ["", f"## {_TITLES.get(kind, kind)}", ""]
        lines += [f"- `{names.replace(' ', ', ')}`: {text.format('The position')}." for names, text in entries.items()]
    lines += ["", "## The header", "", *(f"- `{key}`: {text}." for key, text in HEADER.items())]
    return "\n".join(lines) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page())
