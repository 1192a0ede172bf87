"""Finding once what many runs have in common: Monte Carlo averages, and whole designs."""

import hashlib
from collections import OrderedDict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from copy import deepcopy
from dataclasses import fields, is_dataclass
from functools import wraps
from typing import Any, TypeVar, TypeVarTuple

import numpy as np

Arguments = TypeVarTuple("Arguments")
Value = TypeVar("Value")

_IN_USE: ContextVar["Cache | None"] = ContextVar("cache", default=None)
_SHARED: ContextVar[dict[bytes, Any] | None] = ContextVar("shared", default=None)
_MOST_SHARED = 128


class Cache:
    """Remembers the latest values of `cached` functions, up to a number of bytes."""

    def __init__(self, most_bytes: int) -> None:
        self._free_bytes = most_bytes
        self._values: OrderedDict[object, Any] = OrderedDict()

    @contextmanager
    def in_use(self) -> Iterator[None]:
        """Make `cached` functions use this cache within a `with` block.

        Outside it nothing is remembered, so that a design's measured time is its own.
        """
        token = _IN_USE.set(self)
        try:
            yield
        finally:
            _IN_USE.reset(token)

    def call(self, function: Callable[[*Arguments], Value], *arguments: *Arguments) -> Value:
        """Return a fresh copy of the function's value, and call it only if that is not stored."""
        key = function, hashlib.sha256(_content(arguments)).digest()
        if key not in self._values:
            self._values[key] = function(*arguments)
            self._free_bytes -= len(_content(self._values[key]))
        self._values.move_to_end(key)
        value: Value = deepcopy(self._values[key])
        while self._free_bytes < 0:
            _, oldest = self._values.popitem(last=False)
            self._free_bytes += len(_content(oldest))
        return value


def cached(function: Callable[[*Arguments], Value]) -> Callable[[*Arguments], Value]:
    """Let the `Cache` that is in use remember this function's values.

    The value must follow from the arguments alone, which are arrays, numbers and dataclasses.
    """

    @wraps(function)
    def call(*arguments: *Arguments) -> Value:
        cache = _IN_USE.get()
        return function(*arguments) if cache is None else cache.call(function, *arguments)

    return call


@contextmanager
def sharing(values: dict[bytes, Any] | None) -> Iterator[None]:
    """Within a `with` block, make `shared` keep its values here. With None it keeps none."""
    token = _SHARED.set(values)
    try:
        yield
    finally:
        _SHARED.reset(token)


def shared(inputs: tuple[Any, ...], compute: Callable[[], Value]) -> Value:
    """Return a value that follows from these inputs alone, and that nobody changes."""
    values = _SHARED.get()
    if values is None:
        return compute()
    key = hashlib.sha256(_content(inputs)).digest()
    if key not in values:
        if len(values) >= _MOST_SHARED:
            values.popitem()
        values[key] = compute()
    value: Value = values[key]
    return value


def _content(value: Any) -> bytes:
    """Return a value as bytes, to hash or to measure.

    Cached properties are left out, and so are the fields that two equal values may differ in.
    """
    if is_dataclass(value):
        value = tuple(getattr(value, field.name) for field in fields(value) if field.compare)
    if isinstance(value, tuple):
        return b"(%b)" % b",".join(map(_content, value))
    if isinstance(value, np.ndarray):
        return f"{value.dtype.str}{value.shape}".encode() + value.tobytes()
    return repr(value).encode()
