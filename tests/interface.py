"""The public functions and the commands, with their parameters."""

import inspect
import re
from pathlib import Path

import click

import avism_cli
from avism_cli.cli import main

OF_OUTPUT = re.search(r"Output\n +:members: (.*)", (Path(__file__).parents[1] / "docs/api.md").read_text())[1].split(
    ", "
)


def commands(command=main, path="avism"):
    yield path, {name for option in command.params for name in (*option.opts, *option.secondary_opts)}
    for name, inner in command.commands.items() if isinstance(command, click.Group) else ():
        yield from commands(inner, f"{path} {name}")


def parameters(function):
    return [
        [name, item.kind.name, None if item.default is item.empty else repr(item.default)]
        for name, item in inspect.signature(function).parameters.items()
        if name != "self"
    ]


def callables():
    modules = {"": avism_cli, "read_voids.": avism_cli.read_voids}
    for prefix, module in modules.items():
        for name in module.__all__:
            value = getattr(module, name)
            if value is not avism_cli.AvismError:
                yield prefix + name, value
            for member, method in inspect.getmembers(value, inspect.isfunction) if inspect.isclass(value) else ():
                if (
                    member[0] != "_"
                    and method.__module__.startswith("avism_cli")
                    and (name != "Output" or member in OF_OUTPUT)
                ):
                    yield f"{name}.{member}", method
