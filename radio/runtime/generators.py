"""Random streams keyed by seed, purpose, AP and block.

Every block takes a fixed number of words from its stream, so any block can be drawn at any
time and a batch costs one call. Results then depend on no batch size, timing or restart.
"""

import math
from enum import IntEnum

import numpy as np
from numpy.typing import NDArray

from radio.arrays import ComplexArray, parts_in_cache


class Purpose(IntEnum):
    """What a stream is for. Changing a number changes every seeded result."""

    AP_POSITIONS = 1
    UE_POSITIONS = 2
    AP_SHADOWING = 3
    UE_SHADOWING = 4
    HEADINGS = 5
    FADING = 6
    REPLAY = 7
    PILOT_NOISE = 8
    DATA_NOISE = 9
    UE_NOISE = 10
    SYMBOLS = 11
    OBSERVATIONS = 12
    TRAINING = 13
    EVALUATION = 14
    CALIBRATION = 15
    LOS_PHASE = 16


def generator(seed: int, purpose: Purpose, *key: int) -> np.random.Generator:
    """Return a generator for draws that are made once, not block by block."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(purpose, *key)))


class BlockGenerator:
    """Random access to the draws of each block. Use one stream with one shape only."""

    def __init__(self, seed: int, purpose: Purpose, *key: int) -> None:
        self._bits = np.random.PCG64DXSM(np.random.SeedSequence(seed, spawn_key=(purpose, *key)))
        self._position = 0
        self._name = (seed, purpose, *key)
        self._branches: dict[Purpose, BlockGenerator] = {}

    def branch(self, purpose: Purpose) -> "BlockGenerator":
        """Return a stream for further draws of the same blocks, which leaves this one alone."""
        if purpose not in self._branches:
            self._branches[purpose] = BlockGenerator(self._name[0], purpose, *self._name[1:])
        return self._branches[purpose]

    def words(self, blocks: range, per_block: int) -> NDArray[np.uint64]:
        """Return uniform 64-bit words, shape (B, per_block)."""
        self._bits.advance((blocks.start * per_block - self._position) % 2**128)
        self._position = blocks.stop * per_block
        return self._bits.random_raw((len(blocks), per_block))

    def los_phases(self, blocks: range, links: int) -> ComplexArray:
        """Return exp(jφ) with φ uniform, shape (B, links)."""
        turns = self.branch(Purpose.LOS_PHASE).words(blocks, links) * 2.0**-64
        phases: ComplexArray = np.exp(2j * np.pi * turns)
        return phases

    def calibration_errors(self, blocks: range, deviation_rad: float) -> ComplexArray:
        """Return exp(jφ) with φ Gaussian, shape (B,)."""
        halves = self.branch(Purpose.CALIBRATION).gaussian(blocks, ()).real.astype(float)
        errors: ComplexArray = np.exp(1j * deviation_rad * math.sqrt(2) * halves)
        return errors

    def gaussian(self, blocks: range, shape: tuple[int, ...]) -> ComplexArray:
        """Return CN(0, 1) draws in single precision, shape (B, *shape), by Box and Muller."""
        size = math.prod(shape)
        draws = np.empty((len(blocks), size), np.complex64)
        for part in parts_in_cache(len(blocks), draws.strides[0] or 1):
            _box_muller(self.words(blocks[part], size), draws[part])
        return draws.reshape(len(blocks), *shape)


def _box_muller(words: NDArray[np.uint64], draws: ComplexArray) -> None:
    halves = words.view(np.int32)
    size = words.shape[1]
    radius = halves[:, :size].astype(np.float32)
    phase = halves[:, size:].astype(np.float32)
    np.abs(radius, out=radius)
    radius *= np.float32(2.0**-31)
    radius += np.float32(2.0**-32)
    np.log(radius, out=radius)
    np.negative(radius, out=radius)
    np.sqrt(radius, out=radius)
    phase *= np.float32(math.pi * 2.0**-31)
    np.multiply(radius, np.cos(phase), out=draws.real)
    np.multiply(radius, np.sin(phase, out=phase), out=draws.imag)
