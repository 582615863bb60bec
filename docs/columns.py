"""Write columns.md from the texts that the result files hold."""

from pathlib import Path

from avism_cli.results.columns import COLUMNS, HEADER

PAGE = Path(__file__).with_name("columns.md")
_RESULTS = ("export", "members", "size function", "correlate", "spheres", "track")


def page() -> str:
    lines = [
        "# Columns and headers",
        "",
        "Every result file describes its own columns and header. This page repeats the descriptions of the main ones.",
    ]
    for kind in _RESULTS:
        entries = COLUMNS[kind]
        lines += ["", f"## {kind}", ""]
        lines += [f"- `{names.replace(' ', ', ')}`: {text.format('The position')}." for names, text in entries.items()]
    lines += ["", "## The header", "", *(f"- `{key}`: {text}." for key, text in HEADER.items())]
    return "\n".join(lines) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page())
