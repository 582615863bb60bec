"""What programs can be written against. `python tests/interface.py` prints it, to be kept for a release."""

import inspect
import json
from dataclasses import fields, is_dataclass

import click

import avism_cli
from avism_cli.cli import main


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
                if member[0] != "_":
                    yield f"{name}.{member}", method


def attributes(cls):
    names = {*dir(cls), *(field.name for field in (fields(cls) if is_dataclass(cls) else ()))}
    return sorted(name for name in names if name[0] != "_")


def commands(command=main, path="avism"):
    yield (
        path,
        {
            name: {
                "required": item.required,
                "flag": getattr(item, "is_flag", False),
                "many": item.multiple or item.nargs < 0,
                "type": item.type.name,
                "choices": list(getattr(item.type, "choices", [])),
                "default": item.default if isinstance(item.default, str | int | float) else None,
            }
            for index, item in enumerate(sorted(command.params, key=lambda item: not isinstance(item, click.Argument)))
            for name in (
                [f"argument {index + 1}"] if isinstance(item, click.Argument) else item.opts + item.secondary_opts
            )
        },
    )
    for name, inner in getattr(command, "commands", {}).items():
        yield from commands(inner, f"{path} {name}")


def describe():
    classes = {name: value for name, value in callables() if inspect.isclass(value)}
    return {
        "callables": {name: parameters(value) for name, value in callables()},
        "attributes": {name: attributes(cls) for name, cls in classes.items()},
        "commands": dict(commands()),
    }


if __name__ == "__main__":
    parts = {
        part: [f"  {json.dumps(k)}: {json.dumps(v)}" for k, v in items.items()] for part, items in describe().items()
    }
    print("{\n" + ",\n".join(f' "{part}": {{\n' + ",\n".join(rows) + "\n }" for part, rows in parts.items()) + "\n}")
