"""Run the `sh` and `python` blocks of the manual in order, each tutorial in an empty folder."""

import re
import shutil
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import click

_DOCS = Path(__file__).resolve().parent
# Each tutorial, with the pages whose commands go on in its folder.
_PAGES = {
    "survey.md": ("catalogue.md", "correlations.md", "selection.md"),
    "simulation.md": ("comparing.md", "statistics.md"),
    "switching.md": ("running.md",),
    "clusters.md": (),
    "python.md": (),
}
_BLOCK = re.compile(r"```(sh|python)\n(.*?)```\n(\n```text\n.*?```\n)?", re.S)
_TIMESTAMP = re.compile(r"^\d{4}-\d\d-\d\d[ T]\d\d:\d\d:\d\d +", re.M)


def follow(page: Path, folder: Path) -> str:
    """Returns the page with today's output in each `text` block that follows a command."""
    program = []

    def run(block: re.Match[str]) -> str:
        language, code, shown = block.groups()
        if language == "python":  # a page's Python blocks are one program
            program.append(code)
            return block[0]
        output = _execute(["bash", "-ec", code], folder, page)
        return f"```sh\n{code}```\n" + (f"\n```text\n{_TIMESTAMP.sub('', output)}```\n" if shown else "")

    text = _BLOCK.sub(run, page.read_text())
    _execute([sys.executable, "-c", "".join(program)], folder, page)
    return text


def _execute(command: list[str], folder: Path, page: Path) -> str:
    done = subprocess.run(command, cwd=folder, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
    if done.returncode:
        raise click.ClickException(f"{page.name}:\n{command[-1]}\n{done.stdout}")
    return done.stdout


@click.command(help=__doc__)
@click.option("--update", is_flag=True, help="Write the output and the figures into the manual.")
@click.argument("pages", nargs=-1, type=click.Choice(list(_PAGES)))
def main(update: bool, pages: tuple[str, ...]) -> None:
    def check(tutorial: str) -> None:
        with tempfile.TemporaryDirectory() as folder:
            for name in (tutorial, *_PAGES[tutorial]):
                text = follow(_DOCS / name, Path(folder))
                for figure in re.findall(r"\]\(figures/(.+?)\)", text):
                    if not (made := list(Path(folder).rglob(figure))):
                        raise click.ClickException(f"{name} shows {figure}, but its commands do not draw it")
                    if update:
                        shutil.copyfile(made[0], _DOCS / "figures" / figure)
                if update:
                    (_DOCS / name).write_text(text)
                click.echo(f"{name} works")

    with ThreadPoolExecutor(2) as pool:
        list(pool.map(check, pages or _PAGES))


if __name__ == "__main__":
    main()
