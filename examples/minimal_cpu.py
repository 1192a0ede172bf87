"""A CPU with only pyzmq, msgpack and NumPy.

It is written from docs/how-to/own-cpu.md and docs/reference/protocol.md.

    python minimal_cpu.py ENDPOINT
    cellfree check-cpu -- python minimal_cpu.py {endpoint}

ENDPOINT is the emulator's. This CPU designs the OBE on a star, for samples as complex64 or
complex128. tree_cpu.py adds the options to it.
"""

import os
import sys
import time
from collections import deque
from dataclasses import dataclass, field

import msgpack
import numpy as np
import zmq

DTYPES = {"complex128": "<c16", "complex64": "<c8", "float64": "<f8", "hermitian": "<f8"}
INVALID = (ValueError, TypeError, LookupError)
MAX_TRIES = 5
CUTOFF = 1e-7


def require(condition, reason):
    if not condition:
        raise ValueError(reason)


def encode(kind, fields, arrays):
    """Return a message's frames. `arrays` maps a name to (format, values)."""
    header = {"v": 1, "type": kind, **fields}
    frames = []
    for name, (format, values) in arrays.items():
        frames.append(np.asarray(values, DTYPES[format]).tobytes())
        header[name] = {"format": format, "shape": values.shape, "frame": len(frames)}
    return [msgpack.packb(header), *frames]


def decode(frames):
    require(len(frames[0]) <= 2**16, "oversized")
    return msgpack.unpackb(frames[0]) | {"frames": frames}


def array(message, name, format, *shape):
    """Return one of a message's arrays, which must have this format and shape."""
    field = message[name]
    require((field["format"], tuple(field["shape"])) == (format, shape), "wrong_shape")
    values = np.frombuffer(message["frames"][field["frame"]], DTYPES[format]).reshape(shape)
    require(np.isfinite(values).all(), "not_finite")
    if format == "hermitian":
        real = np.triu(values)
        imaginary = np.tril(values, -1)
        return real + np.triu(values, 1).mT + 1j * (imaginary - imaginary.mT)
    return values


def obe(cell, g, R, A):
    """Return W (M, K, N, N) and η (M, K) from the members' ḡ, R and A."""
    M, K, N = g.shape
    tau_p = cell["tau_p"]
    p = np.array(cell["powers_w"])
    pilots = np.array(cell["pilots"])
    los = g[..., None] * g[..., None, :].conj()
    Z = np.einsum("l,mlij->mij", p, R) + np.eye(N)
    L = np.einsum("l,mlij->mij", p, los)
    W = np.zeros((M, K, N, N), complex)
    norms = np.zeros((M, K))
    for k in range(K):
        shared = pilots == pilots[k]
        Psi = np.einsum("l,mlij->mij", shared * p * tau_p, R) + np.eye(N)
        F = np.concatenate([g[:, k, :, None], A[:, k] @ np.linalg.cholesky(tau_p * Psi)], axis=2)
        U, sigma, _ = np.linalg.svd(F)
        kept = sigma > CUTOFF * sigma[:, :1]
        J = np.divide(1, sigma, np.zeros((M, N)), where=kept)[..., None] * U.conj().mT
        m = np.einsum("mij,mj->mi", J, g[:, k])
        Bh = (J @ A[:, k]).conj().mT
        mm = m[..., None] * m[:, None].conj()
        D = np.einsum("mia,mbj->mijab", Z + L, np.eye(N) - mm) + np.einsum("mia,mbj->mijab", Z, mm)
        b = g[..., None] * m[:, None, None].conj()
        b = b + (shared * np.sqrt(p) * tau_p)[:, None, None] * R @ Bh[:, None]
        b = b.reshape(M, K, N * N).mT
        x = np.linalg.solve(D.reshape(M, N * N, N * N), b)
        c = np.linalg.solve((b.conj().mT @ x).sum(0) + np.diag(1 / p), np.eye(K)[k] / np.sqrt(p))
        Y = (x @ c).reshape(M, N, N)
        W[:, k] = Y @ J
        norms[:, k] = (abs(Y) ** 2).sum(axis=(1, 2))
    gains = np.einsum("mkii->mk", los + R).real / N
    divisors = gains.sum(axis=1, keepdims=True) * norms
    return W, np.sqrt(np.divide(p * gains, divisors, np.zeros((M, K)), where=divisors > 0))


@dataclass
class Session:
    """One AP. `request` is the control message that it owes an answer, sent after `asked`."""

    ap: int
    number: int
    peer: bytes
    heard: float = field(default_factory=time.monotonic)
    request: list | None = None
    asked: int = 0
    tries: int = 0
    echoed: int = 0
    block: int | None = None
    report: tuple | None = None
    challengers: dict = field(default_factory=dict)


class Cpu:
    def __init__(self, endpoint, options=()):
        self.options = options
        self.context = zmq.Context()
        self.context.linger = 1000
        self.router = self.context.socket(zmq.ROUTER)
        self.emulator = self.context.socket(zmq.DEALER)
        self.router.router_mandatory = True  # So that a send tells of a closed connection.
        self.router.bind("tcp://127.0.0.1:*")
        self.emulator.connect(endpoint)
        self.sessions = {}
        self.batches = {}
        self.orders = deque()
        self.gone = set()
        self.probe = 0
        self.designing = False
        self.stop_at = None
        self.designed_for = self.announcement = None
        self.handlers = {
            "heartbeat": self.echo,
            "statistics": self.take_report,
            "equalizer_ack": self.take_ack,
            "soft_estimates": self.take_answer,
            "dl_ack": self.take_answer,
            "goodbye": lambda session, _: self.lose(session),
        }

    def tell(self, kind, fields, **arrays):
        self.emulator.send_multipart(encode(kind, fields, arrays))

    def transmit(self, peer, frames):
        try:
            self.router.send_multipart([peer, *frames], zmq.NOBLOCK)
        except zmq.Again:
            print("dropped a message: queue_full", file=sys.stderr)
        except zmq.ZMQError:
            self.gone.add(peer)

    def send(self, session, kind, fields, **arrays):
        frames = encode(kind, {"ap": session.ap, "session": session.number} | fields, arrays)
        self.transmit(session.peer, frames)
        return frames

    def ask(self, session, kind, fields, **arrays):
        session.request = self.send(session, kind, fields, **arrays)
        session.asked = self.probe
        session.tries = 1

    def refuse(self, peer, ap, number, reason):
        self.send(Session(ap, number, peer), "refuse", {"reason": reason, "detail": reason})

    @property
    def members(self):
        return [session for _, session in sorted(self.sessions.items()) if session.report]

    def lose(self, session):
        del self.sessions[session.ap]
        if session.report:
            self.designed_for = None  # If it comes back, it has no equalizer.
            self.tell_members()
        for batch in self.batches.values():
            batch["owing"].pop(session.ap, None)

    def tell_members(self):
        self.tell("members", {"aps": [member.ap for member in self.members]})

    def attach(self):
        where = {"endpoint": self.router.last_endpoint.decode(), "pid": os.getpid()}
        where["options"] = self.options
        self.tell("attach", where)
        while not self.emulator.poll(200):
            self.tell("attach", where)
        self.network = network = decode(self.emulator.recv_multipart())
        self.nodes = network["aps"]
        self.cell = network["welcome"]
        self.block = network["block"]
        self.epoch = network["first_epoch"] - 1
        self.K = len(self.cell["pilots"])
        self.N = self.cell["antennas"]

    def run(self):
        self.attach()
        heartbeat_s = self.cell["heartbeat_s"]
        probed = time.monotonic()
        while self.stop_at is None or (self.sessions and time.monotonic() < self.stop_at):
            ready = zmq.select([self.emulator, self.router], [], [], heartbeat_s / 4)[0]
            if self.emulator in ready:
                self.obey(decode(self.emulator.recv_multipart()))
            if self.router in ready:
                peer, *frames = self.router.recv_multipart()
                try:
                    self.handle(peer, decode(frames))
                except INVALID as error:
                    print(f"dropped a message: {error!r}", file=sys.stderr)
            now = time.monotonic()
            for session in list(self.sessions.values()):
                is_silent = now - session.heard > self.network["lost_after_s"]
                # Its last words may lie unread while this process is behind.
                if not ready and (is_silent or session.peer in self.gone):
                    self.lose(session)
            if now - probed >= heartbeat_s:
                probed = now
                self.send_probes()
            self.finish_batches()
            if self.designing:
                self.proceed()

    def send_probes(self):
        self.probe += 1
        for session in self.sessions.values():
            self.send(session, "heartbeat", {"probe": self.probe})

    def obey(self, message):
        if message["type"] == "design":
            self.designing = True
            is_new = message["block"] != self.block
            self.block = message["block"]
            for session in self.sessions.values() if is_new else ():
                self.ask_for_report(session)
        elif message["type"] == "order":
            self.orders.append(message)
        elif message["type"] == "stop":
            if "reason" in message:
                sys.exit(message["reason"])
            self.designing = False
            self.stop_at = time.monotonic() + 2
            for session in self.sessions.values():
                self.ask(session, "shutdown", {})

    def ask_for_report(self, session):
        self.ask(session, "report_request", {"block": self.block, "kind": "statistics"})

    def handle(self, peer, message):
        if message["v"] != 1:
            return self.refuse(peer, 0, 0, "wrong_version")
        kind = message["type"]
        ap = message["ap"]
        number = message["session"]
        require(type(ap) is type(number) is int and min(ap, number) >= 0, "malformed")
        if kind == "hello":
            return self.greet(peer, ap, number)
        session = self.sessions.get(ap)
        if session is None or (session.peer, session.number) != (peer, number):
            return self.refuse(peer, ap, number, "not_joined")
        session.heard = time.monotonic()
        return self.handlers[kind](session, message)

    def greet(self, peer, ap, number):
        if ap >= self.nodes:
            return self.refuse(peer, ap, number, "unknown_ap")
        holder = self.sessions.get(ap)
        if holder and holder.peer != peer:  # It may be a restart, so the holder must prove alive.
            if holder.echoed > holder.challengers.setdefault(peer, self.probe):
                self.refuse(peer, ap, number, "id_taken")
            return None
        if holder and number != holder.number:
            require(number > holder.number, "stale_session")
            self.lose(holder)
        is_new = ap not in self.sessions
        session = self.sessions.setdefault(ap, Session(ap, number, peer))
        self.send(session, "welcome", self.cell)
        return self.ask_for_report(session) if is_new else None

    def echo(self, session, message):
        """Take an AP's echo of a probe.

        What was asked before this probe, and is still unanswered, has gone missing.
        """
        probe = message["probe"]
        require(probe <= self.probe, "bad_value")
        session.echoed = max(session.echoed, probe)
        for batch in self.batches.values():
            if batch["owing"].get(session.ap, probe) < probe:
                del batch["owing"][session.ap]
        if session.request and probe > session.asked:
            if session.tries == MAX_TRIES:
                self.lose(session)
            else:
                session.asked = self.probe
                session.tries += 1
                self.transmit(session.peer, session.request)

    def take_report(self, session, message):
        require(message["block"] == self.block != session.block, "late")
        K = self.K
        N = self.N
        is_new = session.report is None
        session.report = (
            array(message, "mean", "complex128", K, N),
            array(message, "covariance", "hermitian", K, N, N),
            array(message, "estimator", "complex128", K, N, N),
        )
        session.block = self.block
        session.request = None
        if is_new:
            self.tell_members()

    def take_ack(self, session, message):
        require(message["epoch"] == self.epoch and session.block == self.block, "stale_epoch")
        session.request = None

    def take_answer(self, session, message):
        batch = self.batches[message["batch"]]
        require(message["type"] == batch["reply"], "unexpected")
        require(all(message[name] == due for name, due in batch["fields"].items()), "stale_epoch")
        require(session.ap in batch["owing"], "duplicate")
        if message["type"] == "soft_estimates":
            batch["sum"] += self.estimates(message, batch["sum"].shape)
        batch["owing"].pop(session.ap, None)
        batch["answered"].add(session.ap)

    def estimates(self, message, shape):
        return array(message, "symbols", self.cell["format"], *shape)

    def finish_batches(self):
        for number in [number for number, batch in self.batches.items() if not batch["owing"]]:
            batch = self.batches.pop(number)
            fields = {"batch": number, "epoch": self.epoch, "answered": sorted(batch["answered"])}
            arrays = {"fused": (batch["sum"].dtype.name, batch["sum"])} if "sum" in batch else {}
            self.tell("outcome", fields, **arrays)

    def proceed(self):
        """Design again if the epoch is out of date. Otherwise announce it, and run the orders."""
        members = self.members
        wanted = self.block, [(member.ap, member.number) for member in members]
        if wanted != self.designed_for:
            have_reported = all(member.block == self.block for member in members)
            if have_reported and not self.batches and len(members) >= self.network["min_aps"]:
                self.designed_for = wanted
                self.design(members)
        elif not any(member.request for member in members):
            if self.announcement:
                self.tell("epoch", self.announcement)
            self.announcement = None
            while self.orders:
                self.start(self.orders.popleft(), members)

    def design(self, members):
        began = time.perf_counter()
        self.epoch += 1
        reports = zip(*(member.report for member in members), strict=True)
        W, scales = obe(self.cell, *map(np.array, reports))
        self.announcement = {
            "epoch": self.epoch,
            "aps": [member.ap for member in members],
            "block": self.block,
            "design_s": time.perf_counter() - began,
        }
        for row, member in enumerate(members):
            arrays = {"matrices": ("complex128", W[row]), "scales": ("float64", scales[row])}
            self.ask(member, "equalizer", {"epoch": self.epoch, "ues": [*range(self.K)]}, **arrays)

    def start(self, order, members):
        fields = {name: order[name] for name in ("batch", "first_block", "blocks")}
        fields["epoch"] = self.epoch
        format = self.cell["format"]
        rows = (order["blocks"], self.K)
        owing = {member.ap: self.probe for member in members}
        batch = self.batches[order["batch"]] = {"fields": fields, "owing": owing, "answered": set()}
        if order["direction"] == "uplink":
            batch["sum"] = np.zeros((*rows, self.cell["tau_u"]), DTYPES[format])
            kind = "ul_grant"
            batch["reply"] = "soft_estimates"
            arrays = {}
        else:
            symbols = array(order, "symbols", format, *rows, self.cell["tau_d"])
            kind = "dl_symbols"
            batch["reply"] = "dl_ack"
            arrays = {"symbols": (format, symbols)}
        for member in members:
            self.send(member, kind, fields, **arrays)


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit("usage: python minimal_cpu.py ENDPOINT")
    node = Cpu(sys.argv[1])
    try:
        node.run()
    finally:
        node.context.destroy()
