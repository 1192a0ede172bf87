"""Gathering the children's streams and handing theirs down, against literal sums and products."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from protocol import messages as wire
from protocol.errors import ProtocolError
from protocol.payloads import Payloads, StreamAllocation
from protocol.relay.rows import Rows
from protocol.relay.streams import ChildAnswers, handed_down, mixed_down
from protocol.samples.tensor import Tensor
from radio.combining.stage import CombiningStage, Route

BLOCKS = 3
UES = 4
USES = 5
NODES = 6
PAYLOADS = Payloads("complex64", "complex64", 0, UES, antennas=2, tau_p=1, tau_u=USES, tau_d=USES)
HEADER = {"session": 1, "epoch": 1, "batch": 0, "first_block": 0, "blocks": BLOCKS}
ALL_UES = tuple(range(UES))
ALLOCATIONS = {
    1: StreamAllocation(ALL_UES),
    2: StreamAllocation((0, 3)),
    4: StreamAllocation((1,)),
    5: StreamAllocation((1, 2, 3)),
}


def noise(seed, *shape):
    return (np.random.default_rng(seed).normal(size=(*shape, 2)) @ [1, 1j]).astype(np.complex64)


def streams_of(child):
    return noise(child, BLOCKS, len(ALLOCATIONS[child].rows), USES)


def answer(child, **fields):
    symbols = Tensor.pack(streams_of(child), "complex64")
    return wire.SoftEstimates(ap=child, symbols=symbols, **HEADER, **fields)


def added(gathered, children):
    stage = CombiningStage(None, [Route(None, children)])
    return stage.combine(ALL_UES, None, gathered.streams, gathered.silence)


def fused(order, on_time, addends):
    gathered = ChildAnswers(PAYLOADS, BLOCKS, on_time, addends)
    for child in order:
        gathered.add(answer(child), ALLOCATIONS[child], has_covariance=False)
    return added(gathered, tuple(ALLOCATIONS))


@settings(max_examples=60)
@given(
    order=st.permutations(list(ALLOCATIONS)),
    answers=st.integers(0, len(ALLOCATIONS)),
    seed=st.integers(0, 99),
    adds_as_they_come=st.booleans(),
)
def test_the_sum_has_each_timely_block_once_in_any_order(order, answers, seed, adds_as_they_come):
    order = order[:answers]
    addends = list(ALLOCATIONS) if adds_as_they_come else []
    on_time = np.random.default_rng(seed).random((BLOCKS, NODES)) < 0.7
    expected = np.zeros((BLOCKS, UES, USES), complex)
    for child in order:
        for block in np.flatnonzero(on_time[:, child]):
            for place, ue in enumerate(ALLOCATIONS[child].rows):
                expected[block, ue] += streams_of(child)[block, place]
    assert_allclose(fused(order, on_time, addends), expected, atol=1e-6)
    assert_array_equal(fused(order, on_time, addends), fused(sorted(order), on_time, addends))


@pytest.mark.parametrize("has_streams", [True, False])
def test_a_late_block_has_the_covariance_of_knowing_nothing(has_streams):
    on_time = np.ones((BLOCKS, NODES), bool)
    on_time[1, 5] = False
    sent = {5: 0.25 * np.eye(UES) + 0.1, 1: 0.5 * np.eye(UES)}
    gathered = ChildAnswers(PAYLOADS, BLOCKS, on_time)
    for child, matrix in sent.items():
        covariance = Tensor.pack(np.tile(matrix + 0j, (BLOCKS, 1, 1)), "hermitian")
        alone = wire.Covariances(ap=child, covariance=covariance, **HEADER)
        message = answer(child, covariance=covariance) if has_streams else alone
        gathered.add(message, ALLOCATIONS[child], has_covariance=True)
    assert list(gathered.covariances) == [1, 5]
    assert_array_equal(gathered.covariances[1], [sent[1]] * BLOCKS)
    assert_array_equal(gathered.covariances[5], [sent[5], np.eye(UES), sent[5]])


def test_an_answer_with_an_impossible_covariance_leaves_nothing_behind():
    gathered = ChildAnswers(PAYLOADS, BLOCKS, None)
    covariance = Tensor.pack(np.tile(2 * np.eye(UES) + 0j, (BLOCKS, 1, 1)), "hermitian")
    with pytest.raises(ProtocolError, match="eigenvalue"):
        gathered.add(answer(1, covariance=covariance), ALLOCATIONS[1], has_covariance=True)
    assert gathered.covariances == {}
    assert not added(gathered, (1,)).any()


def received(requests, format):
    assert {kind for _, kind, _ in requests} == {wire.DownlinkSymbols}
    tensors = {child: fields["symbols"] for child, _, fields in requests}
    return {child: tensor.unpack(format, tensor.shape) for child, tensor in tensors.items()}


def test_each_child_gets_its_own_rows_with_no_second_rounding():
    rows = 1, 2, 3
    symbols = Rows(noise(0, BLOCKS, len(rows), USES), "scaled2")
    packed = symbols.whole()
    rounded = packed.unpack("scaled2", packed.shape)
    children = {4: StreamAllocation((1,)), 2: StreamAllocation((2, 3)), 5: StreamAllocation(rows)}
    shares = received(list(handed_down(symbols, rows, children)), "scaled2")
    assert list(shares) == [4, 2, 5]
    assert_array_equal(shares[4], rounded[:, :1])
    assert_array_equal(shares[2], rounded[:, 1:])
    assert_array_equal(shares[5], rounded)


def test_mixed_rows_are_the_adjoint_of_the_childs_route_times_the_streams():
    rows = (0, 2)
    matrix = noise(7, BLOCKS, UES, UES)
    streams = noise(8, BLOCKS, len(rows), USES)
    stage = CombiningStage(None, [Route(matrix, (2, 5)), Route(None, (1,)), Route(matrix, ())])
    requests = list(mixed_down(stage.mix_for_children(rows, streams), ALLOCATIONS, "complex64"))
    shares = received(requests, "complex64")
    expected = np.einsum("brk,brt->bkt", matrix[:, rows].conj(), streams)
    assert list(shares) == [2, 5]
    for child, share in shares.items():
        assert_allclose(share, expected[:, ALLOCATIONS[child].rows], atol=1e-5)
