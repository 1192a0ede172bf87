"""Keys that are each possible, and together have no meaning."""

from collections.abc import Collection

from deploy.errors import InputError, NoBitsError, as_bad_input
from deploy.scenario.keys import Section, needs_budget
from deploy.scenario.model import Scenario, plugins_of
from deploy.scenario.outside_cpu import check_outside_cpu
from deploy.scenario.sections import ClustersSection, FronthaulSection
from deploy.scenario.topology import check_topology
from protocol.extensions import Extensions, Vocabulary
from protocol.transport import endpoints
from protocol.wording import name_aps
from radio.power.downlink_input import ONE_SCALE_A_UE
from radio.power.uplink import NAMED_RULES
from radio.runtime.checks import Check
from radio.runtime.in_memory import is_in_memory
from radio.runtime.plugins import how_to_make_importable, is_plugin, load_plugin
from radio.schemes.table import load_scheme

_SET_OR_REMOVE = "Set such a format, or remove the key."


def require_unused(
    section: Section, table: str, names: tuple[str, ...], because: str, remedy: str = "Remove it."
) -> None:
    """Refuse keys that were changed from their default and would silently do nothing."""
    for name in names:
        if getattr(section, name) != type(section).model_fields[name].default:
            raise InputError(f"{table}.{name} has no effect {because}. {remedy}")


def check_sources(scenario: Scenario) -> None:
    """Check what can be checked before any file is read."""
    channel = scenario.channel
    processing = scenario.processing
    if channel.file is not None:
        because = "on the channels of channel.file"
        require_unused(
            channel, "channel", ("generator", "angular_spread_deg", "shadowing_db"), because
        )
        require_unused(channel, "channel", ("noise_figure_db",), f"{because}: set noise_power_w")
        require_unused(scenario.network, "network", ("area_m", "height_m"), because)
        require_unused(scenario.mobility, "mobility", ("every_blocks", "speed_mps"), because)
        if channel.los_phase == "geometric":
            raise InputError(
                f'channel.los_phase = "geometric" has no effect {because}, whose LoS has the '
                "phase that it was saved with. Remove it."
            )
    else:
        names: tuple[str, ...] = () if processing.estimator_file else ("variables", "axes")
        names += ("units", "aps", "ues", "samples", "subcarriers", "subcarrier_spacing_hz")
        require_unused(channel, "channel", names, "without channel.file")
    if is_plugin(channel.generator):
        because = "on your own channel.generator, which takes its values from [parameters]"
        require_unused(channel, "channel", ("angular_spread_deg", "shadowing_db"), because)
    if channel.noise_power_w is not None:
        require_unused(channel, "channel", ("noise_figure_db",), "beside channel.noise_power_w")
    if processing.estimator != "custom":
        because = 'unless processing.estimator is "custom"'
        require_unused(processing, "processing", ("estimator_file",), because)
    if channel.generator == "textbook" and channel.fading != "rayleigh":
        raise InputError(
            'channel.generator = "textbook" has Rayleigh fading alone. Remove channel.fading.'
        )
    _check_motion(scenario)
    _check_power(scenario)
    if scenario.topology.parents is not None:
        shaping = ("shape", "branches", "hubs", "hub_at_cpu")
        require_unused(scenario.topology, "topology", shaping, "beside topology.parents")
    if scenario.topology.shape == "star":
        because = 'unless topology.shape is "tree" or "stripes"'
        require_unused(scenario.topology, "topology", ("branches",), because)
    _check_budgets(scenario.fronthaul)
    _check_coding(scenario)
    _check_endpoints(scenario)
    vocabulary_of(scenario.fronthaul.extensions, "fronthaul.extensions")
    run = scenario.run
    if not run.external_cpu:
        require_unused(scenario.fronthaul, "fronthaul", ("cpu_port",), "without run.external_cpu")
    if run.backend != "simulated":
        require_unused(run, "run", ("schedule_seed",), 'unless run.backend is "simulated"')
    if run.lost_after_s is not None and run.lost_after_s < 3 * run.heartbeat_s:
        raise InputError(
            f"run.lost_after_s = {run.lost_after_s:g} would lose healthy APs. Make it at least "
            f"three times run.heartbeat_s, which is {run.heartbeat_s:g}."
        )


def keys_for_real_sockets(scenario: Scenario) -> list[str]:
    """Return the keys that are set, and that a simulated network cannot honour."""
    values = {
        "run.external_aps": scenario.run.external_aps,
        "run.external_cpu": scenario.run.external_cpu,
        "fronthaul.bind": scenario.fronthaul.bind,
        "fronthaul.connect": scenario.fronthaul.connect,
        "fronthaul.air_port": scenario.fronthaul.air_port,
    }
    return [key for key, value in values.items() if value]


def require_importable(
    scenario: Scenario, who: str, remedy: str, spared: Collection[str] = ()
) -> None:
    """Refuse a plugin that was given as an object, unless its key is spared.

    `who` names the other processes that would need it, and `remedy` the way to do without them.
    """
    for key, path in plugins_of(scenario).items():
        if is_in_memory(path) and key not in spared:
            raise InputError(
                f"{key} was given as an object, which {who} cannot import. "
                f"{how_to_make_importable(path)}. {remedy}."
            )


def vocabulary_of(extensions: Extensions, key: str) -> Vocabulary:
    """Return the protocol's messages with these declared. Raises InputError."""
    try:
        return Vocabulary(extensions)
    except ValueError as error:
        raise InputError(f"{key}: {error}.") from None


def _check_motion(scenario: Scenario) -> None:
    mobility = scenario.mobility
    channel = scenario.channel
    if channel.doppler_hz == "auto" and mobility.speed_mps is None:
        remedy = "Give" if channel.file else "Set that, or give"
        raise InputError(
            f'channel.doppler_hz = "auto" needs mobility.speed_mps. {remedy} the frequency in Hz.'
        )
    if channel.subband_hz > channel.bandwidth_hz:
        because = f"above channel.bandwidth_hz, which is {channel.bandwidth_hz:g}"
        require_unused(channel, "channel", ("subband_hz",), because)
    if mobility.speed_mps is not None:
        require_unused(mobility, "mobility", ("step_m",), "beside mobility.speed_mps")
    elif mobility.every_blocks is None:
        because = "without mobility.every_blocks or mobility.speed_mps"
        require_unused(mobility, "mobility", ("step_m", "redesign_blocks"), because)
        if channel.los_phase != "geometric":
            because = 'unless channel.los_phase is "geometric", or the UEs move'
            require_unused(channel, "channel", ("carrier_hz",), because)


def _check_power(scenario: Scenario) -> None:
    uplink = scenario.uplink
    downlink = scenario.downlink
    scheme = scenario.processing.scheme
    if isinstance(uplink.power, str) and uplink.power not in NAMED_RULES:
        load_plugin(uplink.power, "uplink.power", NAMED_RULES)
    if uplink.power != "fractional":
        require_unused(uplink, "uplink", ("exponent",), 'unless uplink.power is "fractional"')
    if downlink.power != "fractional":
        because = 'unless downlink.power is "fractional"'
        require_unused(downlink, "downlink", ("exponent", "share_exponent"), because)
    elif "downlink.share_exponent" in load_scheme(scheme).idle_keys:
        because = f"with {scheme}, whose APs each share out their own power"
        require_unused(downlink, "downlink", ("share_exponent",), because)


def _check_budgets(fronthaul: FronthaulSection) -> None:
    for prefix in "", "downlink_":
        budgets = (f"{prefix}link_budget_bps", f"{prefix}total_budget_bps")
        format = getattr(fronthaul, f"{prefix}format")
        if not needs_budget(format):
            because = f'unless fronthaul.{prefix}format is "adaptive" or "companded"'
            require_unused(fronthaul, "fronthaul", budgets, because, _SET_OR_REMOVE)
        elif not any(getattr(fronthaul, name) for name in budgets):
            raise NoBitsError(
                f'fronthaul.{prefix}format = "{format}" needs a budget. Set '
                f"fronthaul.{budgets[0]}, fronthaul.{budgets[1]}, or both."
            )
    if not (needs_budget(fronthaul.format) or needs_budget(fronthaul.downlink_format)):
        because = 'unless fronthaul.format or downlink_format is "adaptive" or "companded"'
        require_unused(fronthaul, "fronthaul", ("objective", "allocator"), because, _SET_OR_REMOVE)
    if fronthaul.allocator is not None:
        require_unused(fronthaul, "fronthaul", ("objective",), "beside fronthaul.allocator")


def _check_coding(scenario: Scenario) -> None:
    scheme = scenario.processing.scheme
    reasons = {
        "transform": "whose APs send no raw samples",
        "pilot_format": "whose APs keep their pilots",
        "covariance_format": "which sends no error covariances",
    }
    for name in sorted(reasons.keys() & scenario.fronthaul.model_fields_set):
        if f"fronthaul.{name}" in load_scheme(scheme).idle_keys:
            because = f"with {scheme}, {reasons[name]}"
            require_unused(scenario.fronthaul, "fronthaul", (name,), because)


def _check_endpoints(scenario: Scenario) -> None:
    fronthaul = scenario.fronthaul
    for name, endpoint in (("bind", fronthaul.bind), ("connect", fronthaul.connect)):
        if endpoint is not None:
            with as_bad_input(f"fronthaul.{name}: "):
                endpoints.parse(endpoint)
    if fronthaul.bind and fronthaul.transport not in ("auto", fronthaul.bind[:3]):
        raise InputError(
            f"fronthaul.bind is {fronthaul.bind}, but fronthaul.transport is "
            f'"{fronthaul.transport}". Remove one of them.'
        )


def check_ids(scenario: Scenario) -> None:
    """Check the keys that name APs and hubs, once the network's size is known."""
    aps = scenario.network.aps
    check_topology(scenario.topology, aps)
    listed = {"links.ap": [link.id for link in scenario.links.ap]}
    listed["run.external_aps"] = scenario.run.external_aps
    listed["network.asleep"] = asleep = scenario.network.asleep
    if beyond := [node for node in asleep if node >= aps]:
        raise InputError(
            f"network.asleep: there is no AP {beyond[0]}. Choose an id from 0 to {aps - 1}."
        )
    for key, ids in listed.items():
        for ap in ids:
            require_node(key, ap, scenario)
        if len(set(ids)) < len(ids):
            raise InputError(
                f"{key} names an AP twice. List each AP's id once, and no mask of 0 and 1."
            )
    if hubs := [node for node in scenario.run.external_aps if node >= aps]:
        raise InputError(
            f"run.external_aps names {name_aps(hubs, aps)}, but the testbed starts every hub "
            f"itself. List only APs, from 0 to {aps - 1}."
        )
    if scenario.run.external_cpu:
        check_outside_cpu(scenario)
    if scenario.run.min_aps > aps:
        raise InputError(
            f"run.min_aps is {scenario.run.min_aps}, but there are {aps} APs. Lower it."
        )
    if scenario.run.min_aps > aps - len(asleep):
        raise InputError(
            f"network.asleep leaves {aps - len(asleep)} of the {aps} APs awake, and run.min_aps is "
            f"{scenario.run.min_aps}. Wake some."
        )
    _check_serving(scenario.clusters, aps, scenario.network.ues)
    _check_downlink_watts(scenario)


def _check_downlink_watts(scenario: Scenario) -> None:
    if isinstance(watts := scenario.downlink.power, str):
        return
    aps = scenario.network.aps
    ues = scenario.network.ues
    remedy = f"Give watts for each of the {ues} UEs"
    shapes: list[tuple[int, ...]] = [(ues,)]
    if load_scheme(scenario.processing.scheme).scales_each_ap:
        remedy += f", or a row of them for each of the {aps} APs."
        shapes.append((aps, ues))
    else:
        remedy += f". {ONE_SCALE_A_UE}"
    Check("downlink.power has", remedy).array(watts, "real numbers", *shapes)


def _check_serving(clusters: ClustersSection, aps: int, ues: int) -> None:
    if (serving := clusters.served_ues) is None:
        return
    widths = sorted({len(row) for row in clusters.serving or ()})
    if clusters.is_matrix and (len(serving), widths) != (aps, [ues]):
        raise InputError(
            f"clusters.serving has {len(serving)} rows of {' or '.join(map(str, widths))} truth "
            f"values. Give a row for each of the {aps} APs, with one for each of the {ues} UEs."
        )
    if len(serving) != aps:
        raise InputError(
            f"clusters.serving has {len(serving)} lists for {aps} APs. Give one for each AP, [] "
            "for one that serves nobody."
        )
    if not any(serving):
        raise InputError("clusters.serving has no AP serve any UE. List some.")
    for ap, served in enumerate(serving):
        if len(set(served)) < len(served) or max(served, default=0) >= ues:
            raise InputError(
                f"clusters.serving[{ap}] must list the ids of that AP's UEs, from 0 to {ues - 1}, "
                "each once. For a matrix of APs by UEs, write true and false, not 1 and 0."
            )


def require_node(key: str, node: int, scenario: Scenario) -> None:
    """Refuse an id that no AP or hub has."""
    aps = scenario.network.aps
    if node >= (nodes := scenario.topology.nodes(aps)):
        kind = "AP or hub" if nodes > aps else "AP"
        raise InputError(f"{key}: there is no {kind} {node}. Choose an id from 0 to {nodes - 1}.")
