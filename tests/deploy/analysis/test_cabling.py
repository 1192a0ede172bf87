"""From the [topology] table to parents, positions and lengths, and its bad input."""

import numpy as np
import pytest

from cellfree import InputError, Scenario
from deploy.analysis.cabling import Cabling
from deploy.analysis.network import build_network
from protocol.topology.graph import Topology
from tests.support import REFERENCE, small

NO_POSITIONS = {"channel.file": REFERENCE / "rician_small.mat"}
TWO_PAIRS = {"network.ap_positions": [[0, 0], [0, 60], [900, 0], [900, 60]], "network.area_m": 1000}


def test_cables_run_straight_to_the_middle_of_the_square_or_of_the_given_positions():
    generated = build_network(small({"network.area_m": 600}))
    assert generated.topology == Topology((-1,) * 4, 4)
    assert generated.cabling.hub_positions.shape == (0, 2)
    expected_m = np.linalg.norm(generated.channels.ap_positions - 300, axis=1)
    assert generated.cabling.lengths_m == pytest.approx(expected_m)
    assert build_network(small(TWO_PAIRS)).cabling.cpu_position.tolist() == [450, 30]


def test_a_files_positions_serve(tmp_path):
    np.savez(tmp_path / "c.npz", R=np.ones((3, 2, 1, 1)), ap_positions=[[0, 0], [10, 0], [80, 0]])
    network = build_network(
        Scenario(channel={"file": tmp_path / "c.npz"}, topology={"shape": "tree"})
    )
    assert network.topology.parents == (1, -1, 1)
    assert network.cabling.lengths_m.tolist() == [10, 30, 70]


@pytest.mark.parametrize(
    ("shape", "parents", "lengths_m"),
    [
        ("star", (-1, -1), [1000, 100]),
        ("tree", (5, -1), [900, 100]),
        ("stripes", (5, -1), [900, 100]),
    ],
)
def test_the_shape_joins_the_hubs_and_no_cable_wraps_around(shape, parents, lengths_m):
    keys = {"shape": shape, "hubs": 2, "cpu_position": [1000, 30], "on_loss": "cut"}
    network = build_network(small(TWO_PAIRS | {"topology": keys}))
    assert network.topology == Topology((4, 4, 5, 5, *parents), 4, "cut")
    assert network.cabling.hub_positions.tolist() == [[0, 30], [900, 30]]
    assert network.cabling.lengths_m.tolist() == [30] * 4 + lengths_m


def test_a_given_hub_stands_amid_its_children_even_if_they_are_hubs():
    cabling = build_network(small(TWO_PAIRS | {"topology.parents": [5, 5, 3, 4, -1, 4]})).cabling
    assert cabling.hub_positions.tolist() == [[450, 45], [0, 30]]
    assert cabling.lengths_m[[0, 2, 4]].tolist() == [30, 60, 15]


def test_parents_need_no_positions():
    aps = build_network(Scenario.load(None, NO_POSITIONS)).aps
    parents = [aps] * aps + [-1]
    network = build_network(Scenario.load(None, NO_POSITIONS | {"topology.parents": parents}))
    assert (network.topology, network.cabling) == (Topology(tuple(parents), aps), Cabling())


@pytest.mark.parametrize("topology", [{"hubs": 1}, {"parents": [4, 4, 4, 4, -1]}])
def test_faults_and_links_may_name_a_hub_and_a_full_dump_opens(topology):
    keys = {"topology": topology, "faults": [{"action": "kill", "ap": 4}], "links.ap": [{"id": 4}]}
    assert build_network(Scenario(**small(keys).model_dump())).topology.nodes == 5


def test_a_node_may_have_as_many_children_as_a_header_describes():
    def build(aps):
        network = {"aps": aps, "ues": 2, "antennas": 1}
        return build_network(Scenario(network=network, topology={"hubs": 1}))

    build(60_000 // 238)
    with pytest.raises(InputError, match=r"hub 253 \(children: 253.*Raise topology.hubs"):
        build(60_000 // 238 + 1)


@pytest.mark.parametrize(
    ("topology", "others", "message"),
    [
        ({"parents": [1, 2, 4, -1, 1]}, {}, "never reaches the CPU: AP 1, AP 2, hub 4. Give"),
        ({"parents": [-1, 1, 0, 0]}, {}, "parents[1] makes AP 1 its own parent"),
        ({"parents": [-1, 4, 0, 0]}, {}, "parents[1] is 4, and there is no such AP or hub"),
        ({"parents": [-1, -2, 0, 0]}, {}, "parents[1] is -2, and there is no such"),
        ({"parents": [-1, 0]}, {}, "has 2 values for 4 APs"),
        ({"parents": []}, {}, "has 0 values for 4 APs"),
        ({"parents": [-1] * 5}, {}, "gives hub 4 no child"),
        ({"parents": [-1] * 4, "shape": "tree"}, {}, "shape has no effect beside topology.parents"),
        ({"parents": [-1] * 4, "hubs": 1}, {}, "hubs has no effect beside topology.parents"),
        ({"branches": 2}, {}, "branches has no effect unless topology.shape"),
        ({"hubs": 5}, {}, "each hub needs an AP of its own"),
        ({"shape": "tree", "branches": 5}, {}, "each branch needs an AP of its own"),
        ({"shape": "tree", "branches": 3, "hubs": 2}, {}, "each branch needs a hub of its own"),
        ({"hubs": 1}, {"run.external_aps": [4]}, "names hub 4, but the testbed starts every hub"),
        ({"hubs": 1}, {"links.ap": [{"id": 5}]}, "there is no AP or hub 5"),
        ({"hubs": 1}, {"faults": [{"action": "kill", "ap": 5}]}, "an id from 0 to 4"),
        ({"shape": "tree"}, NO_POSITIONS, 'topology.shape = "tree" needs the APs\' positions'),
        ({"hubs": 2}, NO_POSITIONS, "topology.hubs = 2 needs the APs' positions"),
        ({"cpu_position": [0, 0]}, NO_POSITIONS, "cpu_position has no effect without the APs'"),
    ],
)
def test_bad_input(topology, others, message):
    size = {} if others is NO_POSITIONS else {"network.aps": 4}
    with pytest.raises(InputError) as caught:
        build_network(Scenario.load(None, size | others | {"topology": topology}))
    assert message in str(caught.value)
