"""The simulated sockets do what ZeroMQ's do: each test runs on both."""

import itertools

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cpunode.membership import Liveness
from deploy.simulation.scheduler import Task
from deploy.simulation.system import Machine, SimulatedSystem
from deploy.simulation.timing import Timing
from protocol.errors import EndpointError
from protocol.transport.operating_system import OperatingSystem
from protocol.transport.sockets import Limits
from tests.support import free_port

QUEUE = 8
LIMITS = Limits(frame_bytes=2**25, queue_messages=QUEUE)
# For a test that probes a peer: a full queue would hide that it is gone.
UNLIMITED = Limits(frame_bytes=2**25, queue_messages=0)
LARGE = bytes(2**20)
PATIENCE_S = 60


class World:
    def __init__(self, system, endpoint):
        self.system = system
        self.endpoint = endpoint
        self._sockets = []

    def router(self, limits=LIMITS):
        self._sockets.append(self.system.router(self.endpoint, limits, None))
        return self._sockets[-1]

    def dealer(self):
        self._sockets.append(self.system.dealer(self.endpoint, LIMITS, None))
        return self._sockets[-1]

    def joined(self, router):
        """A dealer, and the router's name for its connection."""
        dealer = self.dealer()
        dealer.send([b"hello"])
        return dealer, router.receive(PATIENCE_S)[0]

    def until(self, holds):
        """ZeroMQ gives no notice of a closed connection, or of a free endpoint."""
        deadline = self.system.now() + PATIENCE_S
        idle = self.system.dealer("inproc://nobody", LIMITS, None)
        self._sockets.append(idle)
        while not (value := holds()):
            assert self.system.now() < deadline
            idle.receive(0.005)
        return value

    def bind_again(self):
        def attempt():
            try:
                return self.router()
            except EndpointError:
                return None

        return self.until(attempt)

    def close(self):
        for socket in self._sockets:
            socket.close()
        self.system.close()


def simulated(seed):
    machine = Machine(Timing(seed, Liveness(heartbeat_s=1, lost_after_s=5), nodes=1))
    return World(SimulatedSystem(machine, "test", 1, Task(machine.scheduler)), "ipc://simulated/a")


@pytest.fixture(params=["ipc", "tcp", 0, 2, 3])
def world(request, tmp_path_factory):
    """Real sockets on either transport, or simulated ones with this seed."""
    if request.param == "ipc":
        world = World(OperatingSystem(), f"ipc://{tmp_path_factory.mktemp('s')}/s")
    elif request.param == "tcp":
        world = World(OperatingSystem(), f"tcp://127.0.0.1:{free_port()}")
    else:
        world = simulated(request.param)
    yield world
    world.close()


def first_frame(router):
    peer, frames = router.receive(PATIENCE_S)
    return peer, bytes(frames[0])


def test_a_dealer_may_speak_before_its_router_binds(world):
    dealer = world.dealer()
    assert dealer.send([b"one", b"", b"three"])
    router = world.router()
    peer, frames = router.receive(PATIENCE_S)
    assert list(map(bytes, frames)) == [b"one", b"", b"three"]
    assert router.send(peer, [b"back"]) == "sent"
    assert list(map(bytes, dealer.receive(PATIENCE_S))) == [b"back"]
    assert router.send(b"nobody", [b""]) == "gone"


def test_a_bound_endpoint_is_refused(world):
    world.router()
    with pytest.raises(EndpointError, match="is in use"):
        world.router()


def test_a_peer_is_gone_while_its_last_words_lie_unread(world):
    router = world.router(UNLIMITED)
    dealer, peer = world.joined(router)
    dealer.send([b"goodbye"])
    dealer.close(linger_s=PATIENCE_S)
    world.until(lambda: router.send(peer, [b"probe"]) == "gone")
    assert first_frame(router) == (peer, b"goodbye")
    assert router.receive() is None


def test_a_router_reads_from_its_peers_in_turn(world):
    router = world.router(UNLIMITED)
    joined = [world.joined(router) for _ in range(2)]
    for dealer, peer in joined:
        for number in b"abc":
            dealer.send([bytes([number])])
        dealer.close(linger_s=PATIENCE_S)
        world.until(lambda peer=peer: router.send(peer, [b"probe"]) == "gone")
    peers, words = zip(*(first_frame(router) for _ in range(6)), strict=True)
    assert b"".join(words) == b"aabbcc"
    assert peers == peers[:2] * 3


def test_a_dealer_finds_the_next_router_and_keeps_what_the_last_one_said(world):
    router = world.router()
    dealer, peer = world.joined(router)
    router.send(peer, [b"last words"])
    world.until(lambda: dealer.has_message)
    router.close()
    successor = world.bind_again()
    # What it sends before it learns of the close is lost, with no error.
    peer, _ = world.until(lambda: dealer.send([b"again"]) and successor.receive(0.3))
    successor.send(peer, [b"welcome"])
    assert [bytes(dealer.receive(PATIENCE_S)[0]) for _ in range(2)] == [b"last words", b"welcome"]


def test_a_close_without_linger_loses_what_is_queued(world):
    world.dealer().send([b"lost"])
    world.close()
    router = world.router()
    world.joined(router)
    assert router.receive(0.25) is None


def test_a_full_queue_refuses_a_routers_message_and_loses_none(world):
    router = world.router()
    dealer, peer = world.joined(router)
    accepted = 0
    while router.send(peer, [b"%d" % accepted, LARGE]) == "sent":
        accepted += 1
    # One queue at each end, and between them the kernel's buffers, which TCP lets grow.
    assert QUEUE <= accepted <= 2 * QUEUE + (2 if world.endpoint.startswith("ipc") else 40)
    assert [int(bytes(dealer.receive(PATIENCE_S)[0])) for _ in range(accepted)] == [
        *range(accepted)
    ]
    world.until(lambda: router.send(peer, [b"room again"]) == "sent")


def test_a_dealer_with_no_router_starts_a_new_queue_when_one_is_full(world):
    dealer = world.dealer()
    assert [dealer.send([b"stale"]) for _ in range(QUEUE + 1)] == [True] * QUEUE + [False]
    assert [dealer.send([b"fresh"]) for _ in range(QUEUE + 1)] == [True] * QUEUE + [False]


def test_a_dealer_with_a_full_queue_comes_back_as_another_peer(world):
    router = world.router()
    dealer, old_peer = world.joined(router)
    while dealer.send([b"stale", LARGE]):
        pass
    dealer.send([b"fresh"])
    while (came := first_frame(router))[1] == b"stale":
        assert came[0] == old_peer
    assert came[0] != old_peer


@settings(max_examples=30)
@given(st.integers(0, 10**6), st.lists(st.integers(0, 2), max_size=QUEUE))
def test_each_connection_keeps_its_order_in_any_schedule(seed, senders):
    world = simulated(seed)
    router = world.router()
    dealers = [world.dealer() for _ in range(3)]
    for number, sender in enumerate(senders):
        dealers[sender].send([bytes([sender, number])])
    came = [first_frame(router)[1] for _ in senders]
    assert sorted(came, key=lambda word: word[0]) == sorted(came)
    assert sorted(word[1] for word in came) == [*range(len(senders))]


def test_the_seed_sets_how_connections_interleave():
    def order(seed):
        world = simulated(seed)
        router = world.router()
        for name in b"abc":
            world.dealer().send([bytes([name])])
        return tuple(first_frame(router)[1][0] for _ in range(3))

    assert {order(seed) for seed in range(60)} == set(itertools.permutations(b"abc"))
