"""The compressed formats of docs/reference/sample-formats.md, for tree_cpu.py."""

import numpy as np
from minimal_cpu import DTYPES, array, require

GROUP = 12
# For each width of a scaled row: the step Δ, and the distortion ρ.
SCALED = {
    1: (1.595769, 0.3633802),
    2: (0.9956867, 0.1188461),
    3: (0.5860194, 0.03743966),
    4: (0.3352006, 0.01154288),
    5: (0.1881388, 0.003495211),
    6: (0.1040630, 0.001040045),
    7: (0.05686767, 0.0003043328),
    8: (0.03076239, 0.00008768619),
    9: (0.01649896, 0.00002491903),
    10: (0.008785465, 0.000006997005),
}
FULL_SCALES = np.append(0, 2.0 ** ((np.arange(1, 256) - 128) / 2))


def width(format):
    return int(format.removeprefix("bfp").removeprefix("scaled"))


def pack(values, format):
    """Return the frame of a complex array."""
    if format in DTYPES:
        return values.astype(DTYPES[format]).tobytes()
    components = values.astype(np.complex64).view(np.float32).astype(float)
    pack_rows = pack_bfp if format.startswith("bfp") else pack_scaled
    return pack_rows(components, width(format)).tobytes()


def unpack(message, name, format, shape):
    """Return one of a message's complex arrays, which must have this format and shape."""
    if format in DTYPES:
        return array(message, name, format, *shape)
    field = message[name]
    require((field["format"], tuple(field["shape"])) == (format, shape), "wrong_shape")
    rows = np.frombuffer(message["frames"][field["frame"]], np.uint8).reshape(*shape[:-1], -1)
    unpack_rows = unpack_bfp if format.startswith("bfp") else unpack_scaled
    components = unpack_rows(rows, width(format), shape[-1])
    require((abs(components) < 1e30).all(), "not_finite")
    return components.astype(np.float32).view(np.complex64)


def to_bytes(codes, b):
    """Join the low b bits of the integers in each row, most significant bit first."""
    bits = (codes.astype(int)[..., None] >> np.arange(b)[::-1]) & 1
    return np.packbits(bits.reshape(*codes.shape[:-1], -1), axis=-1)


def from_bytes(rows, b, count):
    """Return the unsigned integers of b bits in each row."""
    require(rows.shape[-1] == -(-count * b // 8), "truncated or oversized")
    bits = np.unpackbits(rows, axis=-1, count=count * b)
    return bits.reshape(*rows.shape[:-1], count, b) @ (1 << np.arange(b)[::-1])


def pack_bfp(components, b):
    padding = [(0, 0)] * (components.ndim - 1) + [(0, -components.shape[-1] % (2 * GROUP))]
    x = np.pad(components, padding).reshape(*components.shape[:-1], -1, 2 * GROUP)
    is_zero = ~x.any(axis=-1, keepdims=True)
    x = np.where(is_zero, 1, x)  # Such a group is sent as zeros. Until then it must not divide.
    steps = FULL_SCALES / 2 ** (b - 1)
    if b >= 3:
        peak = abs(x).max(axis=-1, keepdims=True)
        e = np.searchsorted((2 ** (b - 1) - 0.5) * steps, (1 + 2**-20) * peak, side="right")
        m = np.rint(x / steps[e])
    else:
        energy = (x**2).sum(axis=-1, keepdims=True)
        is_outer = abs(x) > 0.8 * energy / abs(x).sum(axis=-1, keepdims=True)
        sign_of_zero = np.resize([1, 1, -1, -1], 2 * GROUP)
        levels = np.where(x == 0, sign_of_zero, np.sign(x)) * (0.5 + (b == 2) * is_outer)
        ideal = energy / (x * levels).sum(axis=-1, keepdims=True)
        e = np.searchsorted(steps, 0.8367 * ideal, side="right")
        m = levels - 0.5
    groups = np.concatenate([e.astype(np.uint8), to_bytes(m, b)], axis=-1)
    return groups * ~is_zero


def unpack_bfp(rows, b, samples):
    groups = rows.reshape(*rows.shape[:-1], -(-samples // GROUP), 3 * b + 1)
    codes = from_bytes(groups[..., 1:], b, 2 * GROUP)
    m = np.where(codes < 2 ** (b - 1), codes, codes - 2**b)
    levels = m if b >= 3 else m + 0.5
    components = levels * FULL_SCALES[groups[..., :1]] / 2 ** (b - 1)
    return components.reshape(*rows.shape[:-1], -1)[..., : 2 * samples]


def pack_scaled(x, b):
    step, _ = SCALED[b]
    sigma = np.sqrt((x**2).mean(axis=-1, keepdims=True)).astype("<f4")
    in_steps = np.divide(x, sigma * step, np.zeros(x.shape), where=sigma > 0)
    codes = (np.floor(in_steps) + 2 ** (b - 1)).clip(0, 2**b - 1)
    return np.concatenate([sigma.view(np.uint8), to_bytes(codes, b)], axis=-1)


def unpack_scaled(rows, b, samples):
    step, rho = SCALED[b]
    codes = from_bytes(rows[..., 4:], b, 2 * samples)
    sigma = rows[..., :4].copy().view("<f4")
    require((sigma >= 0).all(), "bad_value")
    return (codes - 2 ** (b - 1) + 0.5) * sigma * step / (1 - rho)
