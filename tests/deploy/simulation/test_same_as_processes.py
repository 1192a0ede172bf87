"""With no fault, or with faults that wait, a simulation gives what real processes give."""

from collections import Counter

import numpy as np
import pytest

from protocol.messages import is_data
from radio.schemes.table import SCHEMES

SHORT = {"run.blocks": 12, "run.batch_blocks": 4, "run.lost_after_s": 30}
SHORT |= {"processing.training_draws": 50, "processing.evaluation_draws": 20}
TOPOLOGIES = [
    {},
    {"topology.shape": "tree"},
    {"topology.shape": "stripes"},
    {"topology.hubs": 2},
]
FORMATS = [
    {},
    {"fronthaul.format": "complex128"},
    {"fronthaul.format": "bfp7"},
    {"fronthaul.format": "scaled5"},
    {"fronthaul.format": "adaptive", "fronthaul.link_budget_bps": 1e9},
]
WAITING_FAULTS = [
    {"action": "kill", "ap": 1, "block": 4, "for_blocks": 4},
    {"action": "kill", "cpu": True, "block": 8},
]


def keys_of(number, scheme):
    """Each scheme meets another topology and format, and every third has faults."""
    faults = {"faults": WAITING_FAULTS if number % 3 == 0 else []}
    parts = TOPOLOGIES[number % len(TOPOLOGIES)] | FORMATS[number % len(FORMATS)]
    return SHORT | parts | faults | {"processing.scheme": scheme}


def data_messages(testbed):
    return Counter(
        (r.type, r.ap, r.parent, r.header["first_block"], r.header["blocks"], r.payload_bytes)
        for r in testbed.messages()
        if is_data(r.type)
    )


@pytest.mark.parametrize(("number", "scheme"), list(enumerate(SCHEMES)))
def test_payload_data_messages_and_se_are_equal(make_testbed, number, scheme):
    assert len(SCHEMES) >= max(len(TOPOLOGIES), len(FORMATS))
    keys = keys_of(number, scheme)
    real = make_testbed(keys, backend="processes")
    simulated = make_testbed(keys | {"run.schedule_seed": number}, backend="simulated")
    expected = real.run()
    result = simulated.run()
    assert (expected.backend, result.backend) == ("processes", "simulated")
    assert data_messages(simulated) == data_messages(real) != Counter()
    assert [(e.first_block, e.aps) for e in result.epochs] == [
        (e.first_block, e.aps) for e in expected.epochs
    ]
    for name, part in result.directions().items():
        real_part = expected.directions()[name]
        assert part.blocks_complete == real_part.blocks_complete
        np.testing.assert_allclose(part.se_measured, real_part.se_measured, rtol=0, atol=1e-5)
        load, real_load = (each.fronthaul.loads()[name] for each in (result, expected))
        assert [link.payload_bps for link in load.per_ap] == [
            link.payload_bps for link in real_load.per_ap
        ]
