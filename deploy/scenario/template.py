"""The commented scenario that `cellfree init` writes."""

import json
from typing import Any

from pydantic.fields import FieldInfo

from deploy.scenario.explain import table_of
from deploy.scenario.keys import Section
from deploy.scenario.model import Scenario

_PREAMBLE = """\
# A cellfree-testbed scenario. Run it with: cellfree run FILE
# Each key shows its default, or an example if it is unset by default. Remove its "#" to set it.
# A key that you set wins over a channel file. Paths are relative to this file.
"""
_PARAMETERS = """
# Your own numbers, strings and lists, which every plugin gets.
[parameters]
# threshold = 3
"""
_FAULT = """
# Something that goes wrong on purpose. Repeat the table for more.
# [[faults]]
# action = "kill"
# ap = 3
# block = 300
# for_blocks = 400
"""


def scenario_template() -> str:
    """Return a scenario that sets nothing but its seed, and explains every key."""
    lines = [_PREAMBLE]
    for name, field in Scenario.model_fields.items():
        if table_of(Scenario, name) is None and field.default_factory is None:
            lines.append(_line(name, field, prefix=""))
        elif isinstance(field.default, Section):
            table = type(field.default)
            lines += ["", f"# {table.__doc__}", f"[{name}]"]
            lines += [_line(key, inner, prefix="# ") for key, inner in table.model_fields.items()]
    return "\n".join(lines) + "\n" + _PARAMETERS + _FAULT


def _line(name: str, field: FieldInfo, prefix: str) -> str:
    value = field.examples[0] if field.examples else field.default
    return f"{prefix}{name} = {toml_value(value)}".ljust(32) + f"  # {field.description}"


def toml_value(value: Any) -> str:
    """Return a value as TOML writes it. TOML has no null, so a table's unset keys are left out."""
    if isinstance(value, dict):
        keys = (f"{key} = {toml_value(item)}" for key, item in value.items() if item is not None)
        return "{ " + ", ".join(keys) + " }"
    if isinstance(value, list):
        return f"[{', '.join(map(toml_value, value))}]"
    if isinstance(value, float) and float(f"{value:g}") == value:
        return f"{value:g}"
    return json.dumps(value, ensure_ascii=False)
