"""A codec for the fronthaul: the rows of `scaled1` to `scaled8`, behind a Huffman coder.

cellfree run examples/own_codec.toml
"""

import zlib

import numpy as np

# By bits, the step and the distortion of the best uniform quantiser for a Gaussian.
STEPS = [0, 1.595769, 0.9956867, 0.5860194, 0.3352006, 0.1881388, 0.104063, 0.05686767, 0.03076239]
DISTORTIONS = [1, 0.36338, 0.118846, 0.0374397, 0.0115429, 0.0034952, 0.00104, 0.0003043, 0.0000877]
RAW_DEFLATE = -15  # With no header and no checksum.


class HuffmanRows:
    """Sends each row's RMS, and then all rows' codes. The middle codes are the most frequent."""

    def __init__(self, parameters):
        bits = parameters["bits"]
        if bits not in range(1, 9):
            raise ValueError("parameters.bits must be from 1 to 8")
        self.levels = 2**bits
        self.step = STEPS[bits]
        self.gain = 1 - DISTORTIONS[bits]

    def encode(self, block):
        parts = block.view(np.float32)  # I, Q, I, Q, ... in each row
        scales = np.sqrt(np.mean(parts**2, axis=1, keepdims=True))
        steps = self.step * np.where(scales > 0, scales, 1)
        codes = np.clip(parts / steps + self.levels / 2, 0, self.levels - 1).astype(np.uint8)
        coder = zlib.compressobj(wbits=RAW_DEFLATE, strategy=zlib.Z_HUFFMAN_ONLY)
        return scales.astype("<f4").tobytes() + coder.compress(codes.tobytes()) + coder.flush()

    def decode(self, data, shape):
        rows = shape[0]
        scales = np.frombuffer(data[: 4 * rows], "<f4")[:, None]
        codes = np.frombuffer(zlib.decompress(data[4 * rows :], RAW_DEFLATE), np.uint8)
        levels = codes.reshape(rows, -1) - (self.levels - 1) / 2
        return (levels * scales * self.step / self.gain).view(complex)
