"""Checking an update against the network that runs, and what it will ask of the nodes."""

from collections.abc import Mapping
from typing import Any

from deploy.analysis.network import Network
from deploy.analysis.plan import Plan, make_plan, require_sound
from deploy.analysis.resources import batch_blocks, require_memory_for_analysis
from deploy.analysis.updates import updated_network
from deploy.emulator.air_service import parameters_for_aps
from deploy.emulator.driver import Driver
from deploy.errors import InputError
from deploy.processes.backend import require_plugins_for_nodes
from deploy.processes.nodes import with_settings_of
from deploy.scenario.model import codecs_of
from deploy.scoring.scorer import Scorer
from protocol.wording import name_node


def plan_update(driver: Driver, scorer: Scorer, changes: Mapping[str, Any], block: int) -> Plan:
    """Work out the epoch that an update at this block would start, or raise InputError.

    It changes nothing, so a refusal leaves the run as it was.
    """
    earlier = scorer.network
    if earlier.scenario.run.external_cpu:
        raise InputError(
            "an outside CPU (run.external_cpu) cannot take updates yet. Make a new testbed with "
            "those keys."
        )
    network = updated_network(earlier, changes)
    scenario = network.scenario
    require_plugins_for_nodes(scenario)
    require_memory_for_analysis(scenario)
    batch_blocks(scenario, network.rows_in_a_message)  # It refuses a block that fits no message.
    if scorer.keeps_symbols and network.interface.frame != earlier.interface.frame:
        raise InputError(
            "frame.tau_p would change the number of symbols in a block, and keep_symbols needs "
            "one number. Leave one of them out."
        )
    _require_able_nodes(driver, network)
    plan = make_plan(network, driver.port.joined, network.report_block_at(block))
    require_sound(plan)
    return plan


def _require_able_nodes(driver: Driver, network: Network) -> None:
    for key, path in codecs_of(network.scenario).items():
        if not driver.nodes.can_allow(path):
            raise InputError(
                f"{key}: nodes on Dask's workers load only the codecs that they were started with. "
                f"Make a new testbed with {path}."
            )
    settings = with_settings_of(network, driver.nodes.cpu_settings)
    for node in sorted(driver.port.joined):
        for option, remedy in settings.needs(node, network.designer).items():
            if option not in driver.port.options[node]:
                name = name_node(node, network.aps)
                raise InputError(f'{name} lacks the option "{option}". Upgrade it, or {remedy}.')
    awake = network.topology.aps_among(driver.port.joined)
    if awake < settings.min_aps:
        raise InputError(
            f"network.asleep leaves {awake} of the APs that are present awake, and run.min_aps is "
            f"{settings.min_aps}. Wake some."
        )


def needs_new_sessions(earlier: Network, network: Network) -> bool:
    """Return whether an update changes what the APs take as fixed for a session.

    That is their `welcome`, their channels for as long as the UEs' walk says, and their plugins.
    """
    return (
        network.welcome != earlier.welcome
        or network.channels is not earlier.channels
        or parameters_for_aps(network.scenario) != parameters_for_aps(earlier.scenario)
    )
