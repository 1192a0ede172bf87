"""Raw samples on a link: whose rows are where."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from protocol import messages as wire
from protocol.payloads import Payloads, StreamAllocation
from protocol.relay.rows import Rows
from protocol.relay.samples import handed_down, rows_to_send, unpacked

BLOCKS = 2
ANTENNAS = 3
PILOTS = 2
USES = 8
PAYLOADS = Payloads("complex64", "complex64", 0, 4, ANTENNAS, PILOTS, USES, USES)
HEADER = {"session": 1, "epoch": 1, "batch": 0, "first_block": 0, "blocks": BLOCKS}


def samples_of(aps, uses):
    """Return shape (B, APs, N, τ). An AP's samples are the same wherever it is listed."""
    each = [np.random.default_rng(ap).normal(size=(BLOCKS, ANTENNAS, uses, 2)) for ap in aps]
    return (np.stack(each, axis=1) @ [1, 1j]).astype(np.complex64)


def as_rows(samples):
    return samples.reshape(BLOCKS, -1, samples.shape[-1])


@pytest.mark.parametrize(("format", "tolerance"), [("complex64", 0), ("scaled10", 0.02)])
def test_an_answer_has_the_aps_that_it_speaks_for_in_its_order(format, tolerance):
    # Node 9 is a hub, and AP 2 has not answered.
    payloads = replace(PAYLOADS, uplink=format)
    sent = samples_of((5, 1), PILOTS + USES)
    arrays = rows_to_send(payloads, wire.RawSamples, as_rows(sent), StreamAllocation((5, 1)))
    fields = {name: rows.whole() for name, rows in arrays.items()}
    message = wire.RawSamples(ap=9, nodes=(9, 5, 1), **HEADER, **fields)
    present, values = unpacked(payloads, message, StreamAllocation((1, 2, 5)))
    assert present.rows == (5, 1)
    assert_array_equal(values[..., :PILOTS], sent[..., :PILOTS])
    assert_allclose(values, sent, rtol=0, atol=tolerance)


def test_each_child_gets_the_samples_of_its_subtree():
    aps = 7, 0, 3, 4
    samples = Rows(as_rows(samples_of(aps, USES)), "complex64")
    children = {
        3: StreamAllocation((3,)),
        8: StreamAllocation((4, 6, 7)),
        2: StreamAllocation((2,)),
    }
    (leaf, _, to_leaf), (hub, _, to_hub) = handed_down(samples, aps, children)
    assert (leaf, to_leaf["nodes"], hub, to_hub["nodes"]) == (3, None, 8, (4, 7))
    for fields, theirs in (to_leaf, [3]), (to_hub, [4, 7]):
        expected = as_rows(samples_of(theirs, USES))
        assert_array_equal(fields["samples"].unpack("complex64", expected.shape), expected)
