"""Whatever the buffer holds, an AP receives what it would have drawn itself."""

import os
import resource

import numpy as np
import pytest

from deploy.analysis.network import build_network
from radio.phy.air import Air
from radio.phy.symbol_buffer import SLOTS, SymbolBufferReader, SymbolBufferWriter
from radio.phy.symbols import SymbolSource
from tests.support import small

BLOCKS = range(10, 15)


@pytest.fixture(params=["gaussian", "16qam"])
def network(request):
    return build_network(small({"run.modulation": request.param}))


@pytest.fixture
def buffer(network, tmp_path):
    writer = SymbolBufferWriter(
        tmp_path / "symbols", network.interface.symbol_source(1, "uplink"), 8
    )
    writer.write(BLOCKS)
    return writer


def received(network, address, blocks=BLOCKS):
    air = Air(network.interface, network.truth(0)[0], None, seed=1, ap=0, symbol_buffer=address)
    return air.data_samples(blocks)


def test_written_symbols_are_not_drawn_again(network, buffer, monkeypatch):
    expected = received(network, None)
    monkeypatch.delattr(SymbolSource, "symbols")
    assert np.array_equal(received(network, buffer.address), expected)


def test_other_blocks_and_other_files_are_passed_over(network, buffer, tmp_path):
    shorter = range(10, 13)
    assert np.array_equal(
        received(network, buffer.address, shorter), received(network, None, shorter)
    )
    foreign = SymbolBufferWriter(
        tmp_path / "foreign", network.interface.symbol_source(2, "uplink"), 8
    )
    foreign.write(BLOCKS)
    (tmp_path / "short").write_bytes(b"x")
    for name in "foreign", "short", "absent", "":
        address = buffer.address._replace(path=str(tmp_path / name))
        assert np.array_equal(received(network, address), received(network, None))


def test_a_slot_that_is_written_over_meanwhile_gives_nothing(buffer):
    def dawdle(symbols):
        for number in range(SLOTS):
            buffer.write(range(number, number + 1))
        return symbols

    reader = SymbolBufferReader(buffer.address, (3, 199))
    assert reader.use(BLOCKS, len) == 5
    assert reader.use(BLOCKS, dawdle) is None


def test_a_buffer_that_cannot_be_written_is_no_failure(network, tmp_path):
    writer = SymbolBufferWriter(
        tmp_path / "no" / "such", network.interface.symbol_source(1, "uplink"), 8
    )
    writer.write(BLOCKS)
    assert np.array_equal(received(network, writer.address), received(network, None))


def test_a_buffer_has_no_holes_and_one_that_does_not_fit_is_removed(network, tmp_path):
    source = network.interface.symbol_source(1, "uplink")
    path = tmp_path / "symbols"
    SymbolBufferWriter(path, source, 8)
    with path.open("rb") as file:
        assert file.seek(0, os.SEEK_HOLE) == path.stat().st_size
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    try:
        resource.setrlimit(resource.RLIMIT_FSIZE, (path.stat().st_size // 2, limits[1]))
        SymbolBufferWriter(path, source, 8).write(BLOCKS)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert not path.exists()
