"""An AP's process."""

import os
from typing import Any

from apnode.emulated_radio import EmulatedRadio
from apnode.node import ApNode
from protocol.errors import RunError
from protocol.member.process import MemberProcess
from radio.plugins import is_plugin
from radio.schemes.families import NetworkScheme
from radio.schemes.table import SCHEMES, load_scheme


class ApProcess(MemberProcess):
    role = "AP"

    def _make_node(self, first_session: int) -> ApNode:
        ap = self._settings.ap
        radio = EmulatedRadio(ap, self._lab, self._own_plugin)
        return ApNode(
            ap, radio, self._find_scheme, self._ports, first_session=first_session, pid=os.getpid()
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


def main(settings: dict[str, Any]) -> None:
    """The entry point of a launched AP."""
    ApProcess.launch(settings)
