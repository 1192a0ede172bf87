"""Someone else's relay: examples/minimal_ap.py, extended from docs/reference/protocol.md alone.

It hangs on the CPU, and relays streams. It counts its links as the protocol asks, takes no notice
of `capture` or `faults`, and shares no code with the testbed.
"""

import runpy
import sys
import time
from contextlib import suppress
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import zmq

minimal = SimpleNamespace(**runpy.run_path(Path(__file__).parents[3] / "examples/minimal_ap.py"))
BATCH_FIELDS = ("epoch", "batch", "first_block", "blocks")


class Relay(minimal.Ap):
    """It finishes each batch before it reads on, so it echoes the CPU's probes in order."""

    def __init__(self, endpoint, ap):
        self.children = {}
        self.dealers = {}
        self.rows = []
        self.probe = 0
        super().__init__(endpoint, ap)
        self.listener = self.context.socket(zmq.ROUTER)
        self.listener.bind("tcp://127.0.0.1:0")

    def handle(self, message):
        if message["type"] == "listen":
            self.send("listening", {"endpoint": self.listener.last_endpoint.decode()})
        elif message["type"] != "prune":  # The wait for the children has seen it.
            super().handle(message)

    def install(self, message):
        if message["epoch"] > self.epoch:
            self.children = {child["ap"]: child for child in message.get("children", ())}
            self.own_rows = message.get("rows", message["ues"])
        super().install(message)

    def serve(self, request):
        if request.get("ask_emulator") and self.children:
            self.ask_radio("link_request", batch=request["batch"], children=list(self.children))
        fields = {
            name: request[name] for name in (*BATCH_FIELDS, "ask_emulator") if name in request
        }
        for ap, child in self.children.items():
            assert child["rows"] == self.own_rows == self.design[0]
            arrays = {}
            if request["type"] == "dl_symbols":
                arrays["symbols"] = self.cell["format"], self.symbols_of(request)
            self.send_down(ap, request["type"], fields, arrays)
        self.answers = self.await_children(request["batch"])
        super().serve(request)

    def symbols_of(self, message):
        shape = message["symbols"]["shape"]
        return minimal.array(message, "symbols", self.cell["format"], *shape)

    def send_down(self, ap, kind, fields, arrays):
        child = self.children[ap]
        link = {"ap": ap, "session": child["session"], "parent": self.ap}
        frames = minimal.encode(kind, link | fields, arrays)
        self.dealer_of(child).send_multipart(frames)
        self.count(ap, kind, "cpu_to_ap", fields.get("batch", -1), frames)

    def dealer_of(self, child):
        if (key := (child["ap"], child["session"])) not in self.dealers:
            self.dealers[key] = self.connect(child["endpoint"])
        return self.dealers[key]

    def count(self, ap, kind, way, batch, frames):
        wire_bytes = sum(len(frame) + (2 if len(frame) < 256 else 9) for frame in frames)
        self.rows.append([ap, kind, way, batch, 1, sum(map(len, frames[1:])), wire_bytes])

    def await_children(self, batch):
        owing = {self.dealer_of(child): ap for ap, child in self.children.items()}
        answers = []
        asked_after = self.probe
        probed_at = time.monotonic()
        while owing := {dealer: ap for dealer, ap in owing.items() if ap in self.children}:
            for socket in self.listen(self.cpu, *owing):
                if socket is self.cpu:
                    self.read_ahead()
                    continue
                message = self.read_child(socket)
                if message.get("batch") == batch:
                    answers.append(message)
                if message.get("batch") == batch or message.get("probe", 0) > asked_after:
                    del owing[socket]
            if time.monotonic() - probed_at > self.heartbeat_s:
                probed_at = time.monotonic()
                self.probe += 1
                for ap in self.children.keys() & owing.values():
                    self.send_down(ap, "heartbeat", {"probe": self.probe}, {})
        return answers

    def read_ahead(self):
        self.inbox.append(self.cpu.recv_multipart())
        for ap in minimal.decode(self.inbox[-1]).get("lost", ()):
            self.children.pop(ap, None)

    def read_child(self, socket):
        frames = socket.recv_multipart()
        message = {}
        with suppress(*minimal.INVALID):
            message = minimal.decode(frames)
        kind = message.get("type", "invalid")
        self.count(message.get("ap", -1), kind, "ap_to_cpu", message.get("batch", -1), frames)
        return message

    def send(self, kind, fields, **arrays):
        if kind == "hello":
            fields = fields | {"options": ["relay", "shared_pilots"]}
        if kind in ("soft_estimates", "dl_ack"):
            traffic = {"ap": self.ap, "batch": fields["batch"], "rows": self.rows}
            self.radio.send_multipart(minimal.encode("link_traffic", traffic, {}))
            self.rows = []
            below = [ap for answer in self.answers for ap in answer.get("nodes", [answer["ap"]])]
            fields = fields | {"nodes": [self.ap, *below]}
        if kind == "soft_estimates":
            format, own = arrays["symbols"]
            arrays["symbols"] = format, np.sum([own, *map(self.symbols_of, self.answers)], axis=0)
        super().send(kind, fields, **arrays)


if __name__ == "__main__":
    relay = Relay(sys.argv[1], int(sys.argv[2]))
    try:
        relay.run()
    finally:
        relay.context.destroy(linger=200)
