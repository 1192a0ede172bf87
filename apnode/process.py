"""An AP's process, and the plugins that it may load."""

from typing import Any

import zmq

from apnode.emulated_radio import EmulatedRadio
from apnode.loop import NodeLoop
from apnode.node import ApNode
from protocol import messages as wire
from protocol.codec import encode
from protocol.errors import RunError
from protocol.samples.tensor import Tensor
from protocol.transport.sockets import new_context
from radio.runtime.plugins import is_plugin
from radio.schemes.families.network import NetworkScheme
from radio.schemes.table import SCHEMES, load_scheme
from radio.warm_up import mock_uplink


class ApProcess(NodeLoop):
    """An AP's process: the socket loop around an `ApNode` and its emulated radio."""

    role = "AP"

    def _make_node(self, first_session: int) -> ApNode:
        ap = self._settings.ap
        pid = self._system.pid
        radio = EmulatedRadio(ap, self._emulator, self._own_plugin)
        return ApNode(
            ap, radio, self._find_scheme, self._ports, first_session=first_session, pid=pid
        )

    def _find_scheme(self, name: str) -> NetworkScheme:
        return load_scheme(name if name in SCHEMES else self._own_plugin(name))

    def _own_plugin(self, name: str) -> str:
        """Hosts keep files in different places, so a plugin is matched by its last name."""
        own = [p for p in self._settings.plugins if p.rpartition(":")[2] == name.rpartition(":")[2]]
        if not own or not is_plugin(name):
            raise RunError(
                f"the CPU asks for {name[:200]!r}, which {self._name} was not started with. "
                "If you trust that code, pass its import path with --plugin."
            )
        return name if name in own else own[0]


def before_forking() -> None:
    """Set up once, in the fork server, what each AP would otherwise set up for itself."""
    soft = mock_uplink()
    batch: dict[str, Any] = {"epoch": 1, "batch": 0, "first_block": 0, "blocks": len(soft)}
    message = wire.SoftEstimates(ap=0, session=0, symbols=Tensor.pack(soft, "complex64"), **batch)
    wire.decode(encode(message)).unpack("symbols", "complex64", soft.shape)
    with new_context() as context, context.socket(zmq.DEALER) as socket:
        socket.linger = 0


def main(settings: dict[str, Any]) -> None:
    """The entry point of a launched AP."""
    ApProcess.launch(settings)
