"""The seeded numbers of a scenario, read through the released names alone."""

from deploy import Scenario, Testbed, analyze
from tests.support import EXAMPLES

_SMALL = {
    "network.aps": 4,
    "network.antennas": 2,
    "network.ues": 3,
    "network.area_m": 300,
    "run.blocks": 60,
    "run.batch_blocks": 10,
    "run.lost_after_s": 120,
}
_EACH_UE_OR_AP = ("se_ergodic", "power_w", "ap_power_w", "ap_power_measured_w")
_LINK = ("on_time", "late", "lost", "overflowed", "latency_max_s")


def scenario_of(keys, release):
    def placed(value):
        return value.format(release=release, examples=EXAMPLES) if isinstance(value, str) else value

    small = {k: v for k, v in _SMALL.items() if "channel.file" not in keys or k.startswith("run")}
    return Scenario.load(None, small | {key: placed(value) for key, value in keys.items()})


def figures(keys, release):
    scenario = scenario_of(keys, release)
    with Testbed(scenario) as testbed:
        measured = testbed.run()
    return {"analyze": _of(analyze(scenario)), "run": _of(measured)}


def _of(result):
    fronthaul, directions = result.fronthaul, result.directions().items()
    return {
        "se_predicted": {name: part.se_predicted for name, part in directions},
        "se_measured": {name: part.se_measured for name, part in directions if part.blocks},
        "pilots": result.network.pilots,
        "serving": result.network.serving,
        "epochs": [[epoch.first_block, epoch.aps] for epoch in result.epochs],
        "payload_bytes": {
            name: [sum(r.payload_bytes for r in fronthaul.by_ap if (r.type, r.ap) == (name, ap))
                   for ap in range(len(result.network.serving))]
            for name, traffic in fronthaul.messages.items()
            if traffic.payload_bytes
        },
        "messages": {
            name: [traffic.count, traffic.wire_bytes]
            for name, traffic in fronthaul.messages.items()
            if traffic.count and traffic.phase in result.directions()
        },
        "load": {
            f"{name}.{key}": value
            for name in result.directions()
            for key, value in getattr(fronthaul, name)
            if key not in ("per_ap", "wire_bps", "pilots") and value is not None
        },
        "link_load": {
            name: [link.payload_bps for link in flow.per_ap]
            for name, flow in fronthaul.flows().items()
        },
        "each_ue_or_ap": {
            f"{name}.{key}": getattr(part, key)
            for name, part in directions
            for key in _EACH_UE_OR_AP
            if getattr(part, key) is not None
        },
        "parents": [epoch.parents for epoch in result.epochs],
        "widths": result.network.widths,
        "links": {
            f"{name}.{link.ap}.{key}": getattr(link, key)
            for name, links in fronthaul.links.items()
            for link in links
            for key in _LINK
        },
    }  # fmt: skip
