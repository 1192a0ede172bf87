"""Random generators keyed by seed, purpose, AP and block.

Every block takes a fixed number of words from its generator, so any block can be drawn at any
time and a batch costs one call. Results then depend on no batch size, timing or restart.
"""

import math
from enum import IntEnum

import numpy as np
from numpy.typing import NDArray

from radio.arrays import ComplexArray, parts_in_cache


class Purpose(IntEnum):
    """What a generator is for. Changing a number changes every seeded result."""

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
    CHANNEL_GENERATOR = 17
    PILOT_RULE = 18
    CLUSTER_RULE = 19
    UPLINK_RULE = 20
    DOWNLINK_RULE = 21
    AGEING = 22
    ALLOCATOR = 23
    TRIAL_BLOCKS = 24


def generator(seed: int, purpose: Purpose, *key: int) -> np.random.Generator:
    """Return a generator for draws that are made once, not block by block."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(purpose, *key)))


class BlockGenerator:
    """Draws the random numbers of any blocks, in any order, with the same values every time.

    Use one generator with one shape only, since the shape decides where each block's words begin.
    """

    def __init__(self, seed: int, purpose: Purpose, *key: int) -> None:
        self._bits = np.random.PCG64DXSM(np.random.SeedSequence(seed, spawn_key=(purpose, *key)))
        self._position = 0
        self._seed = seed
        self._key = (purpose, *key)
        self._branches: dict[Purpose, BlockGenerator] = {}

    def branch(self, purpose: Purpose) -> "BlockGenerator":
        """Return a generator for further draws of the same blocks, which leaves this one alone."""
        if purpose not in self._branches:
            self._branches[purpose] = BlockGenerator(self._seed, purpose, *self._key)
        return self._branches[purpose]

    def words(self, blocks: range, per_block: int) -> NDArray[np.uint64]:
        """Return uniform 64-bit words, shape (B, per_block)."""
        self._bits.advance((blocks.start * per_block - self._position) % 2**128)
        self._position = blocks.stop * per_block
        return self._bits.random_raw((len(blocks), per_block))

    def los_phases(self, blocks: range, links: int) -> ComplexArray:
        """Draw the unknown LoS phase of each link, as exp(jφ) with φ uniform, shape (B, links).

        Source: docs/explanation/coherence.md, "Unknown phase".
        """
        cycles = self.branch(Purpose.LOS_PHASE).words(blocks, links) * 2.0**-64
        phases: ComplexArray = np.exp(2j * np.pi * cycles)
        return phases

    def calibration_errors(self, blocks: range, deviation_rad: float) -> ComplexArray:
        """Draw a transmitter's phase error, as exp(jφ) with φ ~ N(0, deviation²), shape (B,).

        Source: docs/explanation/coherence.md, "Calibration".
        """
        real_parts = self.branch(Purpose.CALIBRATION).gaussian(blocks, ()).real.astype(float)
        errors: ComplexArray = np.exp(1j * deviation_rad * math.sqrt(2) * real_parts)
        return errors

    def gaussian(self, blocks: range, shape: tuple[int, ...]) -> ComplexArray:
        """Return CN(0, 1) draws in single precision, shape (B, *shape).

        The method is Box and Muller's: √(-ln u) exp(jφ), with u uniform in (0, 1] and φ uniform.
        """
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
