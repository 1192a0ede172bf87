"""A CPU with every option of docs/how-to/own-cpu.md: compressed formats, trees and hubs.

    python tree_cpu.py ENDPOINT
    cellfree check-cpu -- python tree_cpu.py {endpoint}

It builds on minimal_cpu.py and cpu_formats.py, which must lie beside it. Like them, it needs only
pyzmq, msgpack and NumPy.
"""

import sys
import time
from dataclasses import dataclass, field

import numpy as np
from cpu_formats import SCALED, pack, unpack, width
from minimal_cpu import MAX_TRIES, Cpu, Session, array, encode, obe, require

OPTIONS = ("bfp", "scaled", "downlink_format", "relay")
CPU = -1
PROBES_TO_FORGET = 16


@dataclass
class Tree:
    """The nodes of one epoch. `lost` has each relay's children that have been lost since."""

    parents: dict
    sessions: dict
    lost: dict = field(default_factory=dict)

    def children(self, node):
        return [child for child, parent in self.parents.items() if parent == node]

    def subtree(self, node):
        """Return a node and all that lie below it, each after its parent."""
        nodes = [node]
        for each in nodes:
            nodes += self.children(each)
        return nodes


def stream_moments(cell, g, R, A, W):
    """Return h (M, K, K) and d (M, K): each soft estimate's gains, and the power of its noise."""
    tau_p = cell["tau_p"]
    p = np.array(cell["powers_w"])
    shared = np.equal.outer(cell["pilots"], cell["pilots"])
    Psi = np.einsum("kl,mlij->mkij", shared * p * tau_p, R) + np.eye(g.shape[-1])
    u = np.einsum("mkij,mkj->mki", W, g)
    T = W @ A
    Q = tau_p * T @ Psi @ T.conj().mT
    second = Q + u[..., None] * u[..., None, :].conj()
    mean = np.einsum("mki,mli->mkl", u.conj(), g)
    mean += shared * np.sqrt(p) * tau_p * np.einsum("mkij,mlij->mkl", T.conj(), R)
    variance = np.einsum("mkij,mlji->mkl", second, R)
    variance += np.einsum("mli,mkij,mlj->mkl", g.conj(), Q, g)
    norm = np.einsum("mkii->mk", second)
    return mean * np.sqrt(p), (variance @ p + norm).real


def fusion_weights(tree, aps, h, d, rho):
    """Return the weights w (M, K) of the APs' soft estimates, over links of distortion ρ."""
    M, K = d.shape
    identity = np.eye(K)
    h_over_d = np.divide(h, d[..., None], np.zeros_like(h), where=d[..., None] > 0)
    downward = tree.subtree(CPU)[1:]
    w = np.zeros((M, K), complex)
    for k in range(K):
        G = {node: np.zeros((K, K), complex) for node in [CPU, *downward]}
        for row, ap in enumerate(aps):
            G[ap] += np.outer(h[row, k].conj(), h_over_d[row, k])
        T = {}
        for node in reversed(downward):
            T[node] = (1 - rho) * np.linalg.inv(identity + rho * G[node])
            G[tree.parents[node]] += T[node] @ G[node]
        c = {CPU: np.linalg.solve(identity + G[CPU], identity[k])}
        for node in downward:
            c[node] = T[node] @ c[tree.parents[node]]
        w[:, k] = [h_over_d[row, k] @ c[ap] for row, ap in enumerate(aps)]
    return w


class TreeCpu(Cpu):
    def __init__(self, endpoint):
        super().__init__(endpoint, OPTIONS)
        self.handlers["listening"] = self.take_endpoint
        self.handlers["unreachable"] = self.take_unreachable
        self.tree = Tree({}, {})
        self.endpoints = {}
        self.missed_at = {}
        self.weights_to_apply = {}

    def attach(self):
        super().attach()
        self.cabling = self.network.get("parents", [CPU] * self.network["aps"])
        self.nodes = len(self.cabling)
        self.downlink_format = self.cell.get("downlink_format", self.cell["format"])

    def is_ap(self, node):
        return node < self.network["aps"]

    def has_links_to_nodes(self, node):
        return self.cabling[node] != CPU or node in self.cabling

    # Joining.

    def handle(self, peer, message):
        is_hello = message["v"] == 1 and message["type"] == "hello"
        if is_hello and message["ap"] in range(self.nodes):
            lacking = self.needed_options(message["ap"]).difference(message.get("options", ()))
            if lacking:
                stranger = Session(message["ap"], message["session"], peer)
                detail = f"it lacks the options {sorted(lacking)}"
                return self.send(stranger, "refuse", {"reason": "unknown_ap", "detail": detail})
        return super().handle(peer, message)

    def needed_options(self, node):
        needs = {"relay", "shared_pilots"} if self.has_links_to_nodes(node) else set()
        if "downlink_format" in self.cell:
            needs.add("downlink_format")
        if self.cell["format"].startswith("scaled") or self.downlink_format.startswith("scaled"):
            needs.add("scaled")
        return needs

    def ask_for_report(self, session):
        if self.has_links_to_nodes(session.ap) and session.ap not in self.endpoints:
            if session.request is None:
                self.ask(session, "listen", self.network["listen"])
        elif self.is_ap(session.ap):
            super().ask_for_report(session)
        else:  # A hub has no statistics, so it is always up to date.
            session.block = self.block
            session.request = None

    def take_endpoint(self, session, message):
        is_due = self.has_links_to_nodes(session.ap) and session.ap not in self.endpoints
        require(is_due, "duplicate")
        endpoint = message["endpoint"]
        require(type(endpoint) is str, "malformed")
        require("*" not in endpoint and not endpoint.endswith(":0"), "bad_value")
        self.endpoints[session.ap] = endpoint
        self.ask_for_report(session)
        if not self.is_ap(session.ap):
            session.report = "none is due"
            self.tell_members()

    # Losses.

    def is_in_the_epoch(self, node):
        return node in self.sessions and self.sessions[node] is self.tree.sessions.get(node)

    def lose(self, session):
        node = session.ap
        if self.is_in_the_epoch(node) and self.tree.parents[node] != CPU:
            self.tree.lost.setdefault(self.tree.parents[node], []).append(node)
        self.endpoints.pop(node, None)
        self.missed_at.pop(node, None)
        super().lose(session)
        self.prune()

    def send_probes(self):
        super().send_probes()
        self.prune()

    def prune(self):
        for relay, lost in self.tree.lost.items():
            if self.batches and self.is_in_the_epoch(relay):
                self.send(self.sessions[relay], "prune", {"epoch": self.epoch, "lost": lost})

    def take_unreachable(self, session, message):
        """Give up a child that keeps answering the CPU while its parent cannot reach it."""
        require(message["epoch"] == self.epoch, "stale_epoch")
        node = message["child"]
        if self.tree.parents.get(node) != session.ap or not self.is_in_the_epoch(node):
            return
        child = self.sessions[node]
        missed_at = self.missed_at.setdefault(node, [])
        if missed_at and self.probe - missed_at[-1] > PROBES_TO_FORGET:
            missed_at.clear()
        if not missed_at or child.echoed > missed_at[-1]:
            missed_at.append(self.probe)
        if len(missed_at) == MAX_TRIES:
            detail = f"its parent cannot reach it at {self.endpoints[node]}"
            self.send(child, "refuse", {"reason": "unknown_ap", "detail": detail})
            self.lose(child)

    # Epochs.

    def tree_of(self, members):
        """Return the tree of those members that can still reach the CPU."""
        sessions = {member.ap: member for member in members}
        parents = {}
        for node in sessions:
            parent = self.cabling[node]
            while parent != CPU and parent not in sessions and self.network["on_loss"] == "bypass":
                parent = self.cabling[parent]
            parents[node] = parent
        reached = sorted(Tree(parents, sessions).subtree(CPU)[1:])
        return Tree({n: parents[n] for n in reached}, {n: sessions[n] for n in reached})

    def design(self, members):
        began = time.perf_counter()
        tree = self.tree_of(members)
        aps = list(filter(self.is_ap, tree.parents))
        if len(aps) < self.network["min_aps"]:
            self.designed_for = None
            return
        self.tree = tree
        self.epoch += 1
        arrays = self.design_arrays(aps)
        self.announcement = {
            "epoch": self.epoch,
            "aps": list(tree.parents),
            "block": self.block,
            "design_s": time.perf_counter() - began,
        }
        for member in members:  # One that is now cut off may owe an abandoned epoch's ack.
            member.request = None
        for node, session in tree.sessions.items():
            own = arrays.get(node, {"scales": ("float64", np.zeros(0))})
            self.ask(session, "equalizer", self.equalizer_fields(node), **own)

    def design_arrays(self, aps):
        """Return the arrays of each AP's equalizer, and keep the weights that the CPU applies."""
        reports = zip(*(self.sessions[ap].report for ap in aps), strict=True)
        g, R, A = map(np.array, reports)
        W, scales = obe(self.cell, g, R, A)
        arrays = {
            ap: {"matrices": ("complex128", W[row]), "scales": ("float64", scales[row])}
            for row, ap in enumerate(aps)
        }
        self.weights_to_apply = {}
        if self.network.get("fusion") == "lsfd":
            _, rho = SCALED[width(self.cell["format"])]
            w = fusion_weights(self.tree, aps, *stream_moments(self.cell, g, R, A, W), rho)
            for row, ap in enumerate(aps):
                if self.tree.parents[ap] == CPU and not self.tree.children(ap):
                    self.weights_to_apply[ap] = w[row]
                else:
                    arrays[ap]["weights"] = "complex128", w[row]
        return arrays

    def rows(self, node):
        """Return the UEs on a node's link: all of them, unless its subtree has only hubs."""
        return [*range(self.K)] if any(map(self.is_ap, self.tree.subtree(node))) else []

    def equalizer_fields(self, node):
        fields = {"epoch": self.epoch, "ues": [*range(self.K)] if self.is_ap(node) else []}
        if self.tree.parents[node] != CPU:
            fields["parent_id"] = self.tree.parents[node]
        if children := self.tree.children(node):
            fields["rows"] = self.rows(node)
            fields["children"] = [self.child_entry(child) for child in children]
        return fields

    def child_entry(self, node):
        return {
            "ap": node,
            "session": self.sessions[node].number,
            "endpoint": self.endpoints[node],
            "rows": self.rows(node),
        }

    # Batches.

    def start(self, order, members):
        fields = {name: order[name] for name in ("batch", "first_block", "blocks")}
        fields["epoch"] = self.epoch
        owing = {child: self.probe for child in self.tree.children(CPU) if self.rows(child)}
        batch = self.batches[order["batch"]] = {"fields": fields, "owing": owing, "answered": set()}
        request = dict(fields)
        if order.get("ask_emulator"):
            request["ask_emulator"] = True
        plain = "complex128" if self.cell["format"] == "complex128" else "complex64"
        rows = (order["blocks"], self.K)
        if order["direction"] == "uplink":
            batch["sum"] = np.zeros((*rows, self.cell["tau_u"]), plain)
            kind = "ul_grant"
            batch["reply"] = "soft_estimates"
            frames = []
        else:
            symbols = array(order, "symbols", plain, *rows, self.cell["tau_d"])
            kind = "dl_symbols"
            batch["reply"] = "dl_ack"
            frames = [pack(symbols, self.downlink_format)]
            request["symbols"] = {"format": self.downlink_format, "shape": symbols.shape}
            request["symbols"]["frame"] = 1
        for child in owing:
            session = self.sessions[child]
            header = encode(kind, {"ap": child, "session": session.number} | request, {})
            self.transmit(session.peer, header + frames)

    def take_answer(self, session, message):
        nodes = message.get("nodes", [session.ap])
        require(session.ap in nodes and len(set(nodes)) == len(nodes), "bad_value")
        require(set(nodes) <= set(self.tree.subtree(session.ap)), "bad_value")
        super().take_answer(session, message)

    def estimates(self, message, shape):
        symbols = unpack(message, "symbols", self.cell["format"], shape)
        w = self.weights_to_apply.get(message["ap"])
        return symbols if w is None else w.conj()[:, None] * symbols


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit("usage: python tree_cpu.py ENDPOINT")
    cpu = TreeCpu(sys.argv[1])
    try:
        cpu.run()
    finally:
        cpu.context.destroy()
