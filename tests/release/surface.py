"""What a program can rely on, as sentences. It is read through the released names alone."""

import dataclasses
import inspect
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import cellfree.testing
import cellfree.theory  # noqa: F401
import deploy
import deploy.testing
import deploy.theory


def surface():
    yield from _commands()
    for package in ("deploy", "cellfree"):
        for module in (package, f"{package}.theory", f"{package}.testing"):
            for name in sys.modules[module].__all__:
                yield from _python(f"{module}.{name}", getattr(sys.modules[module], name))
    yield from _keys("scenario", deploy.Scenario.model_json_schema())
    yield from _keys("result", deploy.Result.model_json_schema())
    yield from _defaults("scenario", deploy.Scenario().model_dump())


def _help(*command):
    return subprocess.check_output([sys.executable, "-m", "deploy", *command, "--help"], text=True)


def _commands():
    top = _help()
    commands = re.findall(r"(?m)^  ([a-z-]+) ", top.partition("Commands:")[2])
    with ThreadPoolExecutor(2) as threads:
        pages = {"": top} | dict(zip(commands, threads.map(_help, commands), strict=True))
    for command, page in pages.items():
        for flag in re.findall(r"(?m)^  (?:-h, )?(--[a-z-]+)", page):
            yield " ".join(f"cellfree {command} {flag}".split())


def _python(name, value):
    yield name
    if inspect.isclass(value) and issubclass(value, Exception):
        yield from (
            f"{name} is a {b.__name__}" for b in value.__mro__ if b.__module__ == "builtins"
        )
        return
    if callable(value) and not hasattr(value, "model_fields"):
        for place, parameter in enumerate(inspect.signature(value).parameters.values()):
            yield from _parameter(name, place, parameter)
    if inspect.isclass(value):
        if dataclasses.is_dataclass(value):
            yield from (f"{name}.{field.name}" for field in dataclasses.fields(value))
        for member in dir(value):
            if not member.startswith(("_", "model_")):
                found = getattr(value, member)
                yield from _python(f"{name}.{member}", found if inspect.isroutine(found) else None)


def _parameter(name, place, parameter):
    if parameter.kind in (parameter.POSITIONAL_ONLY, parameter.POSITIONAL_OR_KEYWORD):
        yield f"{name} takes {parameter.name} at place {place}"
    if parameter.kind is not parameter.POSITIONAL_ONLY:
        yield f"{name} takes {parameter.name} by name"
    if parameter.default is not parameter.empty:
        shown = "" if isinstance(parameter.default, tuple) else f" = {parameter.default!r}"
        yield f"{name} may omit {parameter.name}{shown}"


def _keys(path, schema, definitions=None):
    definitions = definitions or schema["$defs"]
    schema = definitions[schema["$ref"].rpartition("/")[2]] if "$ref" in schema else schema
    yield from (f"{path} may be {choice!r}" for choice in schema.get("enum", []))
    for name, inner in schema.get("properties", {}).items():
        yield f"{path}.{name}"
        yield from _keys(f"{path}.{name}", inner, definitions)
    for inner in (
        *schema.get("anyOf", []),
        schema.get("items"),
        schema.get("additionalProperties"),
    ):
        if isinstance(inner, dict):
            yield from _keys(path, inner, definitions)


def _defaults(path, table):
    for name, value in table.items():
        if isinstance(value, dict) and value:
            yield from _defaults(f"{path}.{name}", value)
        else:
            yield f"{path}.{name} defaults to {value!r}"
