"""Monte Carlo averages that many settings of one layout share, worked out once."""

import hashlib
import pickle
from collections import OrderedDict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import fields, is_dataclass
from functools import wraps
from typing import Any, TypeVar, TypeVarTuple

import numpy as np

Arguments = TypeVarTuple("Arguments")
Value = TypeVar("Value")

_IN_USE: ContextVar["Memo | None"] = ContextVar("memo", default=None)


class Memo:
    """The latest values of `remembered` functions, up to a number of bytes."""

    def __init__(self, most_bytes: int) -> None:
        self._room = most_bytes
        self._values: OrderedDict[bytes, bytes] = OrderedDict()

    @contextmanager
    def in_use(self) -> Iterator[None]:
        """Outside this nothing is remembered, so that a design's measured time is its own."""
        token = _IN_USE.set(self)
        try:
            yield
        finally:
            _IN_USE.reset(token)

    def call(self, function: Callable[[*Arguments], Value], *arguments: *Arguments) -> Value:
        """Return a fresh copy of the function's value."""
        key = hashlib.sha256(pickle.dumps([function.__qualname__, *map(_content, arguments)]))
        if (stored := self._values.pop(key.digest(), None)) is None:
            stored = pickle.dumps(function(*arguments))
            self._room -= len(stored)
        self._values[key.digest()] = stored
        while self._room < 0:
            self._room += len(self._values.popitem(last=False)[1])
        value: Value = pickle.loads(stored)
        return value


def remembered(function: Callable[[*Arguments], Value]) -> Callable[[*Arguments], Value]:
    """Mark a function whose value follows from its arguments: arrays, numbers and dataclasses."""

    @wraps(function)
    def call(*arguments: *Arguments) -> Value:
        memo = _IN_USE.get()
        return function(*arguments) if memo is None else memo.call(function, *arguments)

    return call


def _content(value: Any) -> object:
    """Leave out what a dataclass has cached."""
    if is_dataclass(value):
        return [_content(getattr(value, field.name)) for field in fields(value)]
    if isinstance(value, np.ndarray):
        return value.shape, value.dtype.str, value.tobytes()
    return value
