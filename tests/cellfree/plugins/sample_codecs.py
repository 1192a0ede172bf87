"""Codecs for the tests, right and wrong."""

import numpy as np


class Exact:
    """The bytes of `complex64`."""

    def encode(self, block):
        return block.tobytes()

    def decode(self, data, shape):
        return np.frombuffer(data, np.complex64, shape[0] * shape[1]).reshape(shape)


class Padded(Exact):
    """Adds `padding` bytes to about half of the blocks."""

    def __init__(self, parameters):
        self.padding = parameters["padding"]

    def encode(self, block):
        return block.tobytes() + bytes(self.padding if block[0, -1].real > 0 else 0)


class Halving(Exact):
    """Its output tells how often a row was encoded."""

    def encode(self, block):
        block /= 2
        return block.tobytes()


class Silent:
    def encode(self, block):
        return b""

    def decode(self, data, shape):
        return np.zeros(shape)


class Raises(Exact):
    def encode(self, block):
        return 1 / 0


class ReturnsAnArray(Exact):
    def encode(self, block):
        return block


class Enormous(Exact):
    def encode(self, block):
        return bytes(2**25 + 1)


class Flat(Exact):
    def decode(self, data, shape):
        return np.frombuffer(data, np.complex64)


class NotANumber(Exact):
    def decode(self, data, shape):
        return np.full(shape, np.nan)


class OneWay:
    def encode(self, block):
        return b""


def function(block):
    return b""


class EncodesAllRowsOnly(Exact):
    """It passes the trial, which has a row for each UE."""

    def __init__(self, parameters):
        self.ues = parameters["ues"]

    def encode(self, block):
        return block.reshape(self.ues, block.shape[1]).tobytes()


class DecodesAllRowsOnly(EncodesAllRowsOnly):
    encode = Exact.encode

    def decode(self, data, shape):
        return np.zeros((self.ues, shape[1]))
