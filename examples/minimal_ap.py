"""An AP written from docs/reference/protocol.md, with only pyzmq, msgpack and NumPy.

    python minimal_ap.py ENDPOINT ID
    cellfree check-ap -- python minimal_ap.py {endpoint} {id}

It speaks the protocol's core: the schemes obe and affine, Gaussian symbols, and samples as
complex64 or complex128. It has no keys, so keep it on loopback.
"""

import os
import secrets
import sys
import time
from collections import deque
from contextlib import suppress

import msgpack
import numpy as np
import zmq

DTYPES = {"complex128": "<c16", "complex64": "<c8", "float64": "<f8", "hermitian": "<f8"}
MAX_SAMPLES_IN_A_BATCH = 4_000_000
AIR_TIMEOUT_S = 60
INVALID = (ValueError, TypeError, LookupError)


class SessionEnded(Exception):
    """The wait for the emulator was cut short, and the inbox holds the reason."""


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
    header = msgpack.unpackb(frames[0])
    if header["v"] != 1 and (header["type"], header.get("reason")) == ("refuse", "wrong_version"):
        sys.exit(f"the CPU speaks version {header['v']}, and this AP version 1")
    require(header["v"] == 1, "wrong_version")
    return header | {"frames": frames}


def array(message, name, format, *shape):
    """Return one of a message's arrays, which must have this format and shape."""
    field = message[name]
    require((field["format"], tuple(field["shape"])) == (format, shape), "wrong_shape")
    values = np.frombuffer(message["frames"][field["frame"]], DTYPES[format]).reshape(shape)
    require(np.isfinite(values).all(), "not_finite")
    return values


class Ap:
    def __init__(self, endpoint, ap):
        self.endpoint = endpoint
        self.ap = ap
        self.context = zmq.Context()
        self.context.linger = 1000
        self.cpu = self.connect(endpoint)
        self.radio = None
        self.inbox = deque()
        self.session = secrets.randbits(31)
        self.heartbeat_s = 0.5
        self.join()

    def connect(self, endpoint):
        socket = self.context.socket(zmq.DEALER)
        socket.connect(endpoint)
        return socket

    def send(self, kind, fields, **arrays):
        sender = {"ap": self.ap, "session": self.session}
        self.cpu.send_multipart(encode(kind, sender | fields, arrays))
        self.sent_at = time.monotonic()

    def listen(self, *sockets):
        """Wait a moment for these sockets, and meanwhile show the CPU that this AP is alive."""
        if time.monotonic() - self.sent_at > self.heartbeat_s:
            self.speak_up()
        return zmq.select(list(sockets), [], [], self.heartbeat_s / 4)[0]

    def speak_up(self):
        if self.cell is None:
            self.send("hello", {"pid": os.getpid()})
        else:
            self.send("heartbeat", {"probe": 0})

    def ask_radio(self, kind, **fields):
        """Return the emulator's answer. The CPU's messages wait, unless they end the session."""
        self.radio.send_multipart(encode(kind, {"ap": self.ap} | fields, {}))
        deadline = time.monotonic() + (self.cell.get("air_timeout_s") or AIR_TIMEOUT_S)
        while time.monotonic() < deadline:
            ready = self.listen(self.cpu, self.radio)
            if self.radio in ready:
                return decode(self.radio.recv_multipart())
            if ready:
                self.inbox.append(self.cpu.recv_multipart())
                if self.ends_the_session(self.inbox[-1]):
                    self.inbox = deque([self.inbox[-1]])
                    raise SessionEnded
        raise TimeoutError

    def ends_the_session(self, frames):
        with suppress(*INVALID):
            message = decode(frames)
            return self.is_current(message) and message["type"] in ("refuse", "shutdown")

    def is_current(self, message):
        return (message["ap"], message["session"]) == (self.ap, self.session)

    def join(self):
        """Forget the session, and open the next."""
        self.session += 1
        self.cell = self.reported = None
        self.epoch = 0
        self.reported_block = 0
        self.served = deque(maxlen=256)
        self.speak_up()

    def run(self):
        while True:
            try:
                if self.inbox:
                    self.handle(decode(self.inbox.popleft()))
                elif self.listen(self.cpu):
                    self.inbox.append(self.cpu.recv_multipart())
            except SessionEnded:
                pass
            except TimeoutError:
                self.join()
            except INVALID as error:
                print(f"dropped a message: {error!r}", file=sys.stderr)

    def handle(self, message):
        kind = message["type"]
        require(self.is_current(message), "stale_session")
        if kind == "refuse" and message["reason"] == "not_joined":
            self.join()
        elif kind == "refuse":
            sys.exit(f"the CPU refused this AP: {message['detail']}")
        elif kind == "shutdown":
            self.send("goodbye", {})
            sys.exit(0)
        elif kind == "welcome" and self.cell is None:
            self.enter(message)
        elif kind != "welcome":
            require(self.cell is not None, "not_joined")
            {
                "heartbeat": lambda probe: self.send("heartbeat", {"probe": probe["probe"]}),
                "report_request": self.report,
                "equalizer": self.install,
                "ul_grant": self.serve,
                "dl_symbols": self.serve,
            }[kind](message)

    def enter(self, welcome):
        if (
            welcome["scheme"] not in ("obe", "affine")
            or welcome["format"] not in DTYPES
            or welcome["modulation"] != "gaussian"
        ):
            needs = "this AP needs obe or affine, complex64 or complex128, and Gaussian symbols"
            self.send("goodbye", {"reason": needs})
            sys.exit(needs)
        air = welcome["air"]
        if air.startswith("tcp://"):  # Only the port counts: the host is the CPU's.
            air = f"{self.endpoint.rpartition(':')[0]}:{air.rpartition(':')[2]}"
        if self.radio is not None:
            self.radio.close(0)
        self.radio = self.connect(air)
        self.K = len(welcome["pilots"])
        self.N = welcome["antennas"]
        self.cell = welcome
        self.heartbeat_s = welcome["heartbeat_s"]

    def report(self, request):
        block = request["block"]
        K = self.K
        N = self.N
        require(block >= self.reported_block, "late")
        csi = self.ask_radio("knowledge_request", block=block)
        mean = array(csi, "mean", "complex128", K, N)
        estimator = array(csi, "estimator", "complex128", K, N, N)
        self.reported = (mean, estimator)
        self.reported_block = block
        self.send(
            "statistics",
            {"block": block},
            mean=("complex128", mean),
            covariance=("hermitian", array(csi, "covariance", "hermitian", K, N, N)),
            estimator=("complex128", estimator),
        )

    def install(self, message):
        """Keep the equalizer in the form v = u + T ỹ, whichever form it came in."""
        require(message["epoch"] >= max(self.epoch, 1), "stale_epoch")
        if message["epoch"] > self.epoch:
            mean, estimator = self.reported
            ues = message["ues"]
            scales = array(message, "scales", "float64", len(ues))
            W = array(message, "matrices", "complex128", len(ues), self.N, self.N)
            if message.get("offsets"):
                u = array(message, "offsets", "complex128", len(ues), self.N)
                T = W
            else:
                u = np.einsum("sij,sj->si", W, mean[ues])
                T = W @ estimator[ues]
            self.epoch = message["epoch"]
            self.design = (ues, scales, u, T, mean)
        self.send("equalizer_ack", {"epoch": self.epoch})

    def combiners(self, air, blocks):
        """Return v for the served UEs, shape (B, S, N)."""
        ues, _, u, T, mean = self.design
        tau_p = self.cell["tau_p"]
        pilots = np.array(self.cell["pilots"])
        received = array(air, "pilots", "complex128", blocks, self.N, tau_p)
        sequences = np.exp(2j * np.pi * np.outer(pilots, np.arange(tau_p)) / tau_p)
        despread = np.einsum("bni,ki->bkn", received, sequences.conj())
        expected = (pilots[:, None] == pilots) * np.sqrt(self.cell["powers_w"]) * tau_p @ mean
        return u + np.einsum("sij,bsj->bsi", T, (despread - expected)[:, ues])

    def serve(self, request):
        batch = {name: request[name] for name in ("epoch", "batch", "first_block", "blocks")}
        which_blocks = {name: request[name] for name in ("first_block", "blocks")}
        blocks = request["blocks"]
        cell = self.cell
        key = (request["type"], request["batch"])
        require(request["epoch"] == self.epoch > 0, "stale_epoch")
        require(key not in self.served, "duplicate")
        require(blocks * max(self.K, self.N) * cell["tau_c"] <= MAX_SAMPLES_IN_A_BATCH, "oversized")
        if request["type"] == "ul_grant":
            air = self.ask_radio("air_request", direction="uplink", **which_blocks)
            data = array(air, "data", "complex128", blocks, self.N, cell["tau_u"])
            soft = self.combiners(air, blocks).conj() @ data
            self.send("soft_estimates", batch, symbols=(cell["format"], soft))
        else:
            ues, scales = self.design[:2]
            symbols = array(request, "symbols", cell["format"], blocks, len(ues), cell["tau_d"])
            air = self.ask_radio("air_request", direction="downlink", **which_blocks)
            samples = np.einsum("s,bsn,bst->bnt", scales, self.combiners(air, blocks), symbols)
            fields = {"ap": self.ap, "batch": request["batch"]}
            arrays = {"samples": ("complex128", samples)}
            self.radio.send_multipart(encode("transmission", fields, arrays))
            self.send("dl_ack", batch)
        self.served.append(key)


if __name__ == "__main__":
    if len(sys.argv) != 3 or not sys.argv[2].isdecimal():
        sys.exit("usage: python minimal_ap.py ENDPOINT ID")
    node = Ap(sys.argv[1], int(sys.argv[2]))
    try:
        node.run()
    finally:
        node.context.destroy()
