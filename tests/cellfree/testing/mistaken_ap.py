"""Our AP with one mistake: `python mistaken_ap.py MISTAKE ENDPOINT ID`.

Most change the fields of one type of message, as the AP reads it or as it sends it.
"""

import sys

import numpy as np

from apnode import config
from apnode.emulator_link import EmulatorLink
from apnode.node import Node
from apnode.ports import LinkPorts
from apnode.process import ApProcess
from apnode.session import Session
from apnode.settings import NodeSettings
from apnode.uplink import RawSamplesUp
from protocol.samples import companded, scaled
from protocol.samples.codecs import CODECS
from protocol.samples.tensor import Tensor
from protocol.transport.operating_system import OperatingSystem


def changing(owner, method, type, change):
    original = getattr(owner, method)

    def changed(message):
        return message.model_copy(update=change(message)) if message.type == type else message

    def patched(self, argument):
        is_many = isinstance(argument, list)
        return original(self, list(map(changed, argument)) if is_many else changed(argument))

    return lambda: setattr(owner, method, patched)


def reads(type, change):
    return changing(Node, "receive", type, change)


def sends(type, change):
    return changing(ApProcess, "_send", type, change)


def repacked(tensor, change):
    values = tensor.unpack(tensor.format, tensor.shape, tensor.widths)
    return Tensor.pack(change(values), tensor.format, tensor.widths)


def echo_at_once():
    Session.echo = lambda self, probe: self.outbox.append(probe)


def ignore_link_noise():
    for codec in CODECS.values():
        codec.row_distortions = lambda widths: 0.0


def keep_downlink_matrices():
    kept = {}

    def with_the_last(message):
        kept["downlink_matrices"] = message.downlink_matrices or kept["downlink_matrices"]
        return kept

    reads("equalizer", with_the_last)()


def keep_downlink_widths():
    kept = {}
    reads(
        "equalizer",
        lambda m: {"downlink_widths": kept.setdefault(len(m.ues), m.downlink_widths)},
    )()


def transform_pilots():
    received = RawSamplesUp._received.func

    def transformed(self):
        right = received(self)
        return right._replace(pilots=self.config.transform @ right.pilots)

    RawSamplesUp._received = property(transformed)


def pack_pilots_by_antenna(message):
    pilots = message.pilots.unpack(message.pilots.format, message.pilots.shape)
    return {"pilots": Tensor.pack(pilots.reshape(len(pilots), 3, -1), message.pilots.format)}


def round_without_unit_gain():
    scaled.scales_for_unit_gain = lambda components, levels, scales: scales


def take_any_childs_widths():
    links = config.NodeLinks.of
    config.NodeLinks.of = lambda *args, carries, mixes: links(*args, carries=carries, mixes=True)


def from_children(type, field, change):
    return reads(type, lambda m: {field: change(getattr(m, field))})


def for_children(change):
    return lambda message: change(message) if message.parent == 1 else {}


MISTAKES = {
    "none": lambda: None,
    "no endpoint": sends("listening", lambda m: {"endpoint": "port 6000"}),
    "no weights": reads("equalizer", lambda m: {"weights": None}),
    "no nodes": sends("soft_estimates", lambda m: {"nodes": None}),
    "half of a child": reads(
        "soft_estimates", lambda m: {"symbols": repacked(m.symbols, lambda x: x / 2)}
    ),
    "samples by id": sends("raw_samples", lambda m: {"nodes": tuple(sorted(m.speaks_for))}),
    "conjugate symbols": sends("dl_symbols", lambda m: {"symbols": repacked(m.symbols, np.conj)}),
    "swapped samples": sends("dl_samples", lambda m: {"nodes": m.nodes and m.nodes[::-1]}),
    "first rows": reads(
        "equalizer",
        lambda m: {"children": m.children and tuple(c | {"rows": (0, 1)} for c in m.children)},
    ),
    "early echo": echo_at_once,
    "any echo": reads("heartbeat", for_children(lambda m: {"probe": 2**40})),
    "prunes all": reads("prune", lambda m: {"lost": (0, 3)}),
    "always on time": lambda: setattr(LinkPorts, "on_time", lambda self, request: None),
    "no headers": changing(
        EmulatorLink, "send", "link_traffic", lambda m: {"rows": [(*r[:6], r[5]) for r in m.rows]}
    ),
    "uplink filter": reads("equalizer", lambda m: {"downlink_filter": None}),
    "full power": reads("equalizer", lambda m: {"data_powers_w": None}),
    "no phases": reads("equalizer", lambda m: {"phases": None}),
    "uplink matrices": reads("equalizer", lambda m: {"downlink_matrices": None}),
    "no downlink offsets": reads("equalizer", lambda m: {"downlink_offsets": None}),
    "last epoch's matrices": keep_downlink_matrices,
    "unchecked matrices": reads("equalizer", lambda m: {"downlink_matrices": m.matrices}),
    "real powers": reads("equalizer", lambda m: {"virtual_powers_w": None}),
    "real noise": reads("equalizer", lambda m: {"virtual_noise": None}),
    "known phase": reads("welcome", lambda m: {"unknown_phase": None}),
    "no link noise": ignore_link_noise,
    "transposed transform": reads(
        "equalizer", lambda m: {"transform": repacked(m.transform, np.transpose)}
    ),
    "transformed pilots": transform_pilots,
    "identity by default": reads(
        "equalizer", lambda m: {"transform": m.transform or Tensor.pack(np.eye(3), "complex128")}
    ),
    "rows of width 0": reads(
        "equalizer", lambda m: {"widths": tuple(width or 1 for width in m.widths)}
    ),
    "surplus width": reads("equalizer", lambda m: {"widths": m.widths[:3]}),
    "a scale for each antenna": sends("raw_samples", pack_pilots_by_antenna),
    "pilots' gain": round_without_unit_gain,
    "old downlink widths": keep_downlink_widths,
    "uniform levels": lambda: setattr(companded, "pack", scaled.pack),
    "covariance anyway": reads("equalizer", lambda m: {"omits_covariance": None}),
    "hermitian anyway": reads("welcome", lambda m: {"covariance_format": None}),
    "children's rows rounded again": from_children(
        "raw_samples", "samples", lambda tensor: repacked(tensor, lambda x: x)
    ),
    "children's pilots rounded again": from_children(
        "raw_samples", "pilots", lambda tensor: repacked(tensor, lambda x: x)
    ),
    "any child's widths": take_any_childs_widths,
    "mixtures' gain": round_without_unit_gain,
    "children's levels uniform": lambda: setattr(companded, "unpack", scaled.unpack),
    "children's factors conjugate": from_children(
        "soft_estimates", "covariance", lambda tensor: repacked(tensor, np.conj)
    ),
}

if __name__ == "__main__":
    MISTAKES[sys.argv[1]]()
    ApProcess(NodeSettings(int(sys.argv[3]), sys.argv[2], by_hand=True), OperatingSystem()).run()
