"""An AP's process."""

from typing import Any

import zmq

from apnode.emulated_radio import EmulatedRadio
from apnode.loop import NodeLoop
from apnode.node import ApNode
from protocol import messages as wire
from protocol.codec import encode
from protocol.samples.tensor import Tensor
from protocol.transport.sockets import new_context
from radio.warm_up import mock_uplink


class ApProcess(NodeLoop):
    """An AP's process: the socket loop around an `ApNode` and its emulated radio."""

    role = "AP"

    def _make_node(self, first_session: int) -> ApNode:
        ap = self._settings.ap
        plugins = self._plugins
        return ApNode(
            ap,
            EmulatedRadio(ap, self._emulator, plugins.own_path),
            plugins.scheme,
            self._ports,
            first_session=first_session,
            pid=self._system.pid,
            load_codec=plugins.codec,
        )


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
