"""The O-RAN comparison, worked out by hand."""

import pytest

from cellfree import analyze
from protocol import oran
from tests.support import small


@pytest.mark.parametrize("mhz", [5, 10, 15, 20, 25, 30, 35, 40, 45, 50, 60, 70, 80, 90, 100])
def test_each_nr_carrier_has_the_resource_blocks_that_its_guard_bands_leave(mhz):
    # TS 38.101-1 also gives the guard band on each side, in kHz, at 30 kHz spacing.
    guards = {5: 505, 10: 665, 15: 645, 20: 805, 25: 785, 30: 945, 35: 925, 40: 905, 45: 1065}
    guards |= {50: 1045, 60: 825, 70: 965, 80: 925, 90: 885, 100: 845}
    assert 360 * oran.resource_blocks(mhz * 1e6) == 1000 * mhz - 2 * guards[mhz] - 30


@pytest.mark.parametrize(("hz", "blocks"), [(1, 1), (18e6, 45), (120e6, 324), (400e6, 1092)])
def test_other_bandwidths(hz, blocks):
    assert oran.resource_blocks(hz) == blocks


def test_a_100_mhz_carrier():
    assert oran.antenna_bps(273, 9) == pytest.approx(1.72e9, abs=0.005e9)
    assert oran.antenna_bps(273, 16) == 8 * 28_000 * (273 * 49 + 2 * 34)


def test_the_result_counts_every_antenna_of_a_20_mhz_carrier():
    load = analyze(small()).fronthaul.uplink
    assert (load.oran_resource_blocks, load.oran_bits) == (51, 9)
    assert load.oran_bps == 4 * 2 * 28_000 * 8 * (51 * 28 + 34)
