"""The link model with a length for each block, against hand calculations."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from protocol.links.model import LinkModel, LinkSettings

RATE_BPS = 8e6  # 1000 bytes in a period of 1 ms.


def carried(lengths, batch_blocks, deadline_s=None, **settings):
    """Return the model, who was on time, and how long each block was waited for, in ms."""
    link = LinkSettings(rate_bps=RATE_BPS, **settings)
    model = LinkModel([link], deadline_s=deadline_s, block_period_s=1e-3, seed=1, flow="uplink")
    on_time = []
    waited_ms = []
    for first in range(0, len(lengths), batch_blocks):
        sizes = np.array(lengths[first : first + batch_blocks])[:, None]
        on_time += model.carry_varying(first, sizes, np.array([False]))[:, 0].tolist()
        waited_ms += (1e3 * model.latencies_s[:, 0]).tolist()
    return model, on_time, waited_ms


@pytest.mark.parametrize("batch_blocks", [1, 4, 6])
def test_a_long_block_delays_those_behind_it(batch_blocks):
    # They have been sent at 2.5, 3, 3, 4.5, 4.6 and 5.2 ms.
    lengths = [2500, 500, 0, 1500, 100, 200]
    model, on_time, waited_ms = carried(lengths, batch_blocks, deadline_s=2e-3)
    assert on_time == [False, True, True, True, True, True]
    assert_allclose(waited_ms, [2, 2, 1, 1.5, 0.6, 0.2])
    (report,) = model.report()
    assert (report.on_time, report.late) == (5, 1)
    assert report.utilisation == pytest.approx(0.8)
    assert not any("overloaded" in finding for finding in model.diagnoses())


@pytest.mark.parametrize("batch_blocks", [1, 4, 6])
def test_a_bounded_queue_counts_blocks_of_any_length(batch_blocks):
    # Block 1 waits behind block 0 until 3.5 ms, so blocks 2 and 3 find the one place taken.
    lengths = [3500, 100, 5000, 100, 1000, 1000]
    model, on_time, waited_ms = carried(lengths, batch_blocks, queue_blocks=1)
    assert on_time == [True, True, False, False, True, True]
    assert_allclose(waited_ms, [3.5, 2.6, 0, 0, 1, 1])
    assert "is overloaded: it is offered 1.427e+07 bit/s" in model.diagnoses()[0]
