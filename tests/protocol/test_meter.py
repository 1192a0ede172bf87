"""Bytes on the wire, and peaks, by hand."""

import numpy as np
import pytest

from protocol.meter import Tally, wire_bytes


@pytest.mark.parametrize(
    ("size", "curve", "expected"),
    [(255, False, 257), (256, False, 265), (222, True, 257), (223, True, 265)],
)
def test_a_frames_length_takes_one_byte_up_to_255_and_then_eight(size, curve, expected):
    assert wire_bytes([bytes(size)], curve=curve) == expected


def test_links_that_peak_in_different_blocks_do_not_add_up_their_peaks():
    tally = Tally(links=2)
    tally.add(range(2), np.array([10, 2]), np.array([True, False]))
    tally.add(range(2, 3), np.array([1, 3]), np.array([False, True]))
    assert (tally.total.tolist(), tally.peak.tolist(), tally.peak_of_all) == ([11, 5], [5, 3], 6)
    assert tally.at_cpu == 10 + 3
