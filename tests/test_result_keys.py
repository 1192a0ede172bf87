"""Every number of a result, a sweep and a trade-off has a test against an independent value.

That test names its keys in its docstring, as `fronthaul.uplink.{payload_bps wire_bps}`.
"""

import ast
import re
from typing import get_args

from pydantic import BaseModel

from cellfree.studies.model import Estimate, Sweep
from cellfree.studies.tradeoff import Tradeoff
from deploy.result import ResultData
from tests.support import ROOT

SAME_AS = {"downlink": "uplink", "best": "candidates"}


def numeric_keys(kind, path=""):
    if kind in (int, float, Estimate):
        return {path}
    if isinstance(kind, type) and issubclass(kind, BaseModel):
        parts = [
            (f.annotation, f"{path}.{SAME_AS.get(n, n)}") for n, f in kind.model_fields.items()
        ]
    else:
        parts = [(inner, path) for inner in get_args(kind)]
    return {key for part in parts for key in numeric_keys(*part)}


def named_keys():
    for path in (ROOT / "tests").rglob("test_*.py"):
        for test in ast.parse(path.read_text(encoding="utf-8")).body:
            if isinstance(test, ast.FunctionDef) and test.name.startswith("test_"):
                code = "\n".join(map(ast.unparse, test.body[1:]))
                for part, names in re.findall(
                    r"([\w.]+)\.\{(.*?)\}", ast.get_docstring(test) or ""
                ):
                    for name in names.split():
                        assert re.search(rf"\b{name}\b", code), f"{test.name} never reads {name}"
                        yield f"{part}.{name}"


def test_each_numeric_key_is_named_by_the_test_that_checks_it():
    results = {key.removeprefix(".") for key in numeric_keys(ResultData)}
    studies = numeric_keys(Sweep, "sweep") | numeric_keys(Tradeoff, "tradeoff")
    assert set(named_keys()) == results | studies
