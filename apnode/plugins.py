"""The users' code that a node may load. A peer's message only picks from it."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from apnode.settings import NodeSettings
from protocol.errors import RunError
from radio.runtime.plugins import is_plugin
from radio.runtime.users_codec import UsersCodec
from radio.schemes.families.network import NetworkScheme
from radio.schemes.table import SCHEMES, load_scheme


class AllowedPlugins:
    """Finds this host's copy of a plugin that a peer names, among those of the node's settings."""

    def __init__(self, settings: NodeSettings, node_name: str) -> None:
        self._settings = settings
        self._node_name = node_name

    def own_path(self, name: str) -> str:
        """Hosts keep files in different places, so a plugin is matched by its last name."""
        allowed = list(self._settings.plugins)
        if self._settings.plugins_file is not None:
            allowed += Path(self._settings.plugins_file).read_text("utf-8").splitlines()
        own = [path for path in allowed if path.rpartition(":")[2] == name.rpartition(":")[2]]
        if not own or not is_plugin(name):
            raise RunError(
                f"the CPU asks for {name[:200]!r}, which {self._node_name} was not started with. "
                "If you trust that code, pass its import path with --plugin."
            )
        return name if name in own else own[0]

    def scheme(self, name: str) -> NetworkScheme:
        """Return the scheme that a `welcome` names."""
        return load_scheme(name if name in SCHEMES else self.own_path(name))

    def codec(self, key: str, name: str, parameters: Mapping[str, Any]) -> UsersCodec:
        """Return a codec that a `welcome` names."""
        return UsersCodec(key, self.own_path(name), parameters)
