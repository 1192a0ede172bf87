"""How intervals are scored and averaged, on symbols whose SINR is known."""

import numpy as np
import pytest

from deploy.analysis.network import build_network
from deploy.scoring.intervals import EpochRecord
from deploy.scoring.scorer import Scorer
from tests.radio.networks import assert_mean, gaussian
from tests.support import small

SE = 4 / 5 * np.log2(1 + 9 / 2)


def scored(keys, sizes, aps_heard=4):
    """The uplink of batches of these sizes, with a mean gain of 3, and unit fading and noise."""
    network = build_network(small({"frame.tau_c": 5} | keys))
    rng = np.random.default_rng(1)
    scorer = Scorer(network, keep_symbols=False)
    record = scorer.start_epoch(EpochRecord(1, [0, 1, 2, 3], [-1] * 4, 0, 0))
    source = network.interface.symbol_source(network.scenario.seed, "uplink")
    for stop, size in zip(np.cumsum(sizes).tolist(), sizes, strict=True):
        sent = source.symbols(blocks := range(stop - size, stop))
        received = (3 + gaussian(rng, *sent.shape[:2], 1)) * sent + gaussian(rng, *sent.shape)
        scorer.score(1, "uplink", blocks, received, np.full(size, aps_heard), np.ones((size, 1, 4)))
    return record.result().uplink


def test_the_bias_of_short_intervals_does_not_add_up_when_ues_move():
    part = scored({"network.ues": 60, "mobility.every_blocks": 20}, [20] * 60)
    assert_mean(np.array(part.se_measured), SE)


def test_an_unserved_ue_scores_zero_and_an_idle_ap_is_not_missed():
    keys = {"network.ap_positions": [[0, 0], [90, 0], [90, 90], [0, 90]], "channel.shadowing_db": 0}
    keys |= {"network.ue_positions": [[1, 0], [20, 0], [90, 1]]}
    part = scored(keys | {"clusters": {"aps_per_ue": 1, "ues_per_ap": 1}}, [50], aps_heard=2)
    assert (part.blocks_complete, part.blocks_partial) == (50, 0)
    assert part.se_measured[1] == part.se_error[1] == 0 < part.se_measured[0]


@pytest.mark.parametrize(("blocks", "has_error"), [(9, True), (8, False)])
def test_the_error_is_unknown_if_over_a_tenth_of_the_blocks_are_alone(blocks, has_error):
    part = scored({"mobility.every_blocks": blocks}, [blocks, 1])
    assert (part.se_error is not None) == has_error
