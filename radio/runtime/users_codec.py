"""A user's codec for the fronthaul: loading it, calling it block by block, and checking it."""

import inspect
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import NDArray

from radio.runtime.checks import Check
from radio.runtime.errors import InputError
from radio.runtime.parameters import Parameters
from radio.runtime.plugins import blamed, load_plugin

_INTERFACE = "a class with encode(block) -> bytes and decode(data, shape) -> array"
_LARGEST_VALUE = 1e30
"""A sum of such values over the APs still fits single precision."""


class CodecError(InputError):
    """A user's codec has failed on a block. A node that meets this has the emulator end the run."""


class UsersCodec:
    """One instance of the class at the import path `name`, which the scenario's `key` gives."""

    def __init__(self, key: str, name: str, parameters: Mapping[str, Any]) -> None:
        self._key = key
        self._name = name
        kind = load_plugin(name, key, ())
        if not isinstance(kind, type):
            raise InputError(f"{key}: {name} is no class. Name {_INTERFACE}.")
        for method in ("encode", "decode"):
            if not callable(getattr(kind, method, None)):
                raise InputError(f"{key}: {name} has no method {method}. Write {_INTERFACE}.")
        if not isinstance(parameters, Parameters):
            parameters = Parameters(parameters)
        with blamed(key, name):
            self._codec = kind(parameters=parameters) if takes_parameters(kind) else kind()

    def __str__(self) -> str:
        return self._name

    def encode(self, blocks: NDArray[Any], most_bytes: int) -> list[bytes]:
        """Return the bytes of each of the blocks (B, R, n), and no more than so many in all."""
        parts = []
        total = 0
        with self._calling():
            # A copy, so that the codec may work in place.
            for block in np.array(blocks, np.complex64, order="C"):
                data = self._codec.encode(block)
                if not isinstance(data, bytes | bytearray | memoryview):
                    check = self._check("encode", "It must return bytes, as array.tobytes() does.")
                    check.refuse(f"a value of type {type(data).__name__}")
                parts.append(bytes(data))
                total += len(parts[-1])
                if total > most_bytes:
                    remedy = "Make them shorter, or lower run.batch_blocks."
                    self._check("encode", remedy).refuse(
                        f"{total} bytes for {len(parts)} of a batch's {len(blocks)} blocks, where "
                        f"a message has room for {most_bytes}"
                    )
        return parts

    def decode(self, parts: Sequence[bytes], shape: tuple[int, ...]) -> NDArray[Any]:
        """Return the finite values of this shape, (B, R, n), from the bytes of each block."""
        values = np.empty(shape, np.complex64)
        check = self._check("decode", "It must return finite numbers in the shape that it gets.")
        with self._calling():
            for block, data in zip(values, parts, strict=True):
                decoded = self._codec.decode(data, block.shape)
                block[:] = check.array(decoded, "numbers", block.shape)
            if not (np.abs(values) < _LARGEST_VALUE).all():
                remedy = "Samples have no fixed range, so check that encode() does not overflow."
                self._check("decode", remedy).refuse("NaN, infinity or an enormous value")
        return values

    @contextmanager
    def _calling(self) -> Iterator[None]:
        try:
            with blamed(self._key, self._name), np.errstate(all="ignore"):
                yield
        except InputError as error:
            raise CodecError(str(error)) from error.__cause__

    def _check(self, method: str, remedy: str) -> Check:
        code = getattr(getattr(self._codec, method), "__code__", None)
        where = f" at line {code.co_firstlineno}" if code else ""
        return Check(f"{self._key}: the {method}() of {self._name}{where} returned", remedy)


def takes_parameters(kind: Any) -> bool:
    """Return whether a codec's class asks for the scenario's `[parameters]`."""
    try:
        return "parameters" in inspect.signature(kind).parameters
    except (TypeError, ValueError):  # A class from a compiled module may have no signature.
        return False
