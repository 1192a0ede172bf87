"""Keys that have a meaning in only some of a grid's settings, such as a budget beside `bfp4`."""

from cellfree.studies.model import BUDGET_KEYS, Setting, identity
from deploy.scenario.keys import needs_budget
from deploy.scenario.model import Scenario, plain, plugins_of
from deploy.scenario.sections import ClustersSection
from radio.power.downlink import DownlinkRule
from radio.schemes.families.network import NetworkScheme
from radio.schemes.table import load_scheme

Variant = tuple[Setting, Scenario]

_CLUSTER_KEYS = ("clusters", *(f"clusters.{name}" for name in ClustersSection.model_fields))
_SHAPING_KEYS = ("topology.shape", "topology.branches", "topology.hubs", "topology.hub_at_cpu")


def without_idle_keys(variants: list[Variant]) -> list[Variant]:
    """Take each key out of the variants in which it is idle, and keep one of those left equal.

    A key that is idle in all of them is a mistake, and stays for the scenario's checks to refuse.
    """
    names = dict.fromkeys(scenario.processing.scheme for _, scenario in variants)
    schemes = {name: load_scheme(name) for name in names}
    idle = [_idle(scenario, schemes[scenario.processing.scheme]) for _, scenario in variants]
    everywhere = set.intersection(*idle)
    distinct: dict[str, Variant] = {}
    for (setting, scenario), keys in zip(variants, idle, strict=True):
        keys -= everywhere
        kept = {key: value for key, value in setting.items() if key not in keys}
        if identity(kept) not in distinct:
            distinct[identity(kept)] = kept, _without(scenario, keys) if keys else scenario
    return list(distinct.values())


def _idle(scenario: Scenario, scheme: NetworkScheme) -> set[str]:
    topology = scenario.topology
    mobility = scenario.mobility
    downlink = scenario.downlink.power
    stands_still = mobility.every_blocks is None and mobility.speed_mps is None
    fronthaul = scenario.fronthaul
    allocates = needs_budget(fronthaul.format) or needs_budget(fronthaul.downlink_format)
    plugins = plugins_of(scenario)
    if not allocates:
        plugins.pop("fronthaul.allocator", None)
    is_idle = {
        tuple(BUDGET_KEYS["uplink"].values()): not needs_budget(fronthaul.format),
        tuple(BUDGET_KEYS["downlink"].values()): not needs_budget(fronthaul.downlink_format),
        ("fronthaul.objective", "fronthaul.allocator"): not allocates,
        ("fronthaul.objective",): fronthaul.allocator is not None,
        ("topology.branches",): topology.shape == "star",
        _SHAPING_KEYS: topology.parents is not None,
        _CLUSTER_KEYS: "clusters" in scheme.idle_keys,
        ("uplink.exponent",): scenario.uplink.power != "fractional",
        ("downlink.ap_power_w",): not DownlinkRule(downlink).has_limit,
        ("downlink.exponent", "downlink.share_exponent"): downlink != "fractional",
        ("mobility.step_m", "mobility.redesign_blocks"): stands_still,
        ("mobility.step_m",): mobility.speed_mps is not None,
        ("channel.carrier_hz",): scenario.channel.los_phase != "geometric" and stands_still,
        ("channel.angular_spread_deg", "channel.shadowing_db"): "channel.generator" in plugins,
        tuple(f"parameters.{name}" for name in scenario.parameters): not plugins,
    }
    return scheme.idle_keys | {key for keys, applies in is_idle.items() if applies for key in keys}


def _without(scenario: Scenario, keys: set[str]) -> Scenario:
    tables = plain(scenario)
    for key in keys:
        table, _, name = key.partition(".")
        tables.get(table, {}).pop(name, None)
    return Scenario(**tables)
