"""What an outside CPU is told when it attaches, and the options that it must then have listed."""

from collections.abc import Collection
from typing import Any

from cpunode.settings import CpuSettings
from protocol import outside_cpu
from protocol.options import RELAY


def network_message(settings: CpuSettings) -> outside_cpu.Network:
    """Return the answer to `attach`. It has only the fields that the network calls for."""
    topology = settings.topology
    liveness = settings.liveness
    added: dict[str, Any] = {}
    if settings.design.quantisation.affects_uplink and settings.design.fusion != "sum":
        added["fusion"] = "lsfd"
    if not topology.is_star:
        kept = "payloads" if settings.capture_payloads else "headers"
        added["parents"] = topology.parents
        added["on_loss"] = topology.on_loss
        added["listen"] = {"capture": kept} if settings.capture else {}
    return outside_cpu.Network(
        aps=topology.aps,
        min_aps=settings.min_aps,
        first_epoch=settings.first_epoch,
        block=settings.report_block,
        lost_after_s=liveness.lost_after_s,
        welcome=settings.welcome | {"air": settings.air, "heartbeat_s": liveness.heartbeat_s},
        **added,
    )


def objection(network: outside_cpu.Network, options: Collection[str]) -> str | None:
    """Say why a CPU that lists these options cannot serve the network, if it cannot."""
    needs = _needed_options(network)
    lacks = [f'"{option}" for {cause}' for option, cause in needs.items() if option not in options]
    if not lacks:
        return None
    return (
        "the outside CPU cannot serve this network, since its attach.options lacks "
        f"{', and '.join(lacks)}. Implement that from docs/how-to/own-cpu.md, or remove those keys."
    )


def _needed_options(network: outside_cpu.Network) -> dict[str, str]:
    """Return each option with the setting that calls for it."""
    needs: dict[str, str] = {}
    for key in ("format", "downlink_format"):
        format = network.welcome.get(key, "")
        for option in (outside_cpu.BFP, outside_cpu.SCALED):
            if format.startswith(option):
                needs.setdefault(option, f'fronthaul.{key} = "{format}"')
    if outside_cpu.DOWNLINK_FORMAT in network.welcome:
        needs[outside_cpu.DOWNLINK_FORMAT] = "fronthaul.downlink_format"
    if network.parents is not None:
        needs[RELAY] = "the relays of [topology]"
    return needs
