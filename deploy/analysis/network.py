"""A scenario made concrete: channels, topology, pilots, frame, estimator and scheme."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from deploy.analysis import channels as sources
from deploy.analysis.cabling import Cabling, lay_cables
from deploy.analysis.formats import quantisation_of
from deploy.analysis.link_bytes import LinkBytes
from deploy.analysis.motion import doppler_of, phase_warnings, use_s
from deploy.analysis.plausibility import position_warnings, serving_warnings, unit_warnings
from deploy.analysis.resources import keep_freed_memory, require_memory_for_analysis
from deploy.analysis.users_codecs import format_fields, try_codecs
from deploy.errors import InputError
from deploy.files.channels import ChannelFile, read_estimator
from deploy.files.source import VariableRead
from deploy.scenario.combinations import check_ids, check_sources
from deploy.scenario.fault_checks import check_faults
from deploy.scenario.model import Scenario, file_warnings
from protocol.payloads import Payloads
from protocol.round_trips import RoundTrips
from protocol.topology.graph import Topology
from radio.arrays import ComplexArray, IntArray, RealArray
from radio.channel.ageing import Ageing
from radio.channel.statistics import LinkStatistics
from radio.designer import Designer, DesignSettings
from radio.network.clusters import ClusterRule
from radio.network.pilot_rules import assign_pilots
from radio.phy.air import Air
from radio.phy.estimators import StatisticalCsi
from radio.phy.frame import DIRECTIONS, Direction, Frame
from radio.phy.interface import AirInterface
from radio.phy.learning import Learning, require_estimator
from radio.phy.pilots import PilotPlan
from radio.phy.symbols import BITS_PER_SYMBOL
from radio.power.downlink import DownlinkRule
from radio.power.uplink import UplinkRule
from radio.power.uplink_input import checked_powers
from radio.prediction.moments import Draws
from radio.runtime.generators import Purpose
from radio.runtime.hooks import PluginContext
from radio.runtime.parameters import Parameters
from radio.runtime.plugins import is_plugin
from radio.runtime.users_codec import UsersCodec
from radio.schemes.table import load_scheme


@dataclass(frozen=True)
class Network:
    """Everything that follows from a scenario."""

    given: Scenario
    """The keys as the user gave them."""
    scenario: Scenario
    """The same, with the files' values filled in."""
    file: ChannelFile | None
    positions: dict[str, RealArray]
    parameters: Parameters
    channels: sources.Channels
    topology: Topology
    cabling: Cabling
    interface: AirInterface
    payloads: Payloads
    learning: Learning
    given_estimator: ComplexArray | None
    designer: Designer
    directions: tuple[Direction, ...]
    variables: tuple[VariableRead, ...]
    warnings: tuple[str, ...]
    doppler_hz: RealArray | None
    """Each UE's Doppler frequency, if the channel ages."""
    revision: int = 0
    """The number of updates that have led to it."""

    @property
    def aps(self) -> int:
        return self.scenario.network.aps

    @property
    def nodes(self) -> int:
        """The APs and the hubs, and so the links."""
        return self.topology.nodes

    @property
    def welcome(self) -> dict[str, Any]:
        """What a `welcome` says of the air interface, the scheme and the formats."""
        return _welcome(self.scenario, self.interface)

    @property
    def link_bytes(self) -> LinkBytes:
        """The analytic count of what the scheme puts on the links."""
        return LinkBytes.of(self.payloads, self.designer.scheme)

    @property
    def rows_in_a_message(self) -> float:
        """The most rows of τ_c samples, or their worth, that one block puts on a link."""
        return self.link_bytes.most_rows(self.topology, self.interface.frame.tau_c)

    @property
    def block_s(self) -> float:
        """The emulated duration of a block."""
        return self.interface.frame.tau_c / self.scenario.channel.bandwidth_hz

    @property
    def shares_pilots(self) -> bool:
        """Whether each downlink block has the pilots of an uplink block that the run carries."""
        return self.interface.frame.split and self.directions == DIRECTIONS

    @property
    def keeps_pilots(self) -> bool:
        """Whether the CPU then has them, from the uplink."""
        return self.shares_pilots and self.link_bytes.cpu_gets_all_pilots

    def has_varying_load(self, direction: Direction) -> bool:
        """Return whether a user's codec sets a direction's load. QAM labels stay out of it."""
        if not self.payloads.codec(direction).has_lengths:
            return False
        if direction == "uplink" or not self.payloads.label_bits:
            return True
        return self.designer.scheme.downlink_rows_are_mixed(has_relays=not self.topology.is_star)

    @property
    def evaluation_draws(self) -> Draws:
        """The draws for a predicted SE that has no closed form."""
        scenario = self.scenario
        return Draws(scenario.processing.evaluation_draws, scenario.seed, Purpose.EVALUATION)

    @property
    def redesign_blocks(self) -> int | None:
        """The blocks from one redesign to the next, if the UEs move."""
        mobility = self.scenario.mobility
        return mobility.redesign_blocks or mobility.every_blocks

    def step_at(self, block: int) -> int:
        """Return how often the UEs have moved by this block."""
        every = self.scenario.mobility.every_blocks
        return 0 if every is None else block // every

    def report_block_at(self, block: int) -> int:
        """Return the block of the statistics from which this block's design is made."""
        interval = self.redesign_blocks
        return 0 if interval is None else block - block % interval

    def next_change(self, block: int, limit: int) -> int:
        """Return the next block, up to `limit`, at which the UEs move or the CPU redesigns."""
        mobility = self.scenario.mobility
        intervals = filter(None, (mobility.every_blocks, mobility.redesign_blocks))
        return min([limit, *(block - block % interval + interval for interval in intervals)])

    def truth(self, block: int) -> LinkStatistics:
        """Return the true statistics of all links at this block."""
        return self.channels.statistics(self.step_at(block))

    def ageing(self, block: int) -> Ageing | None:
        """Return how fast all links change at this block, if they age."""
        if self.doppler_hz is None:
            return None
        los_shift_hz = self.doppler_hz * self.channels.approach(self.step_at(block))
        return Ageing(self.doppler_hz, los_shift_hz, use_s(self.scenario))

    def air(self, ap: int, block: int, **options: Any) -> Air:
        """Return the air around one AP at this block. The options are those of `Air`."""
        samples = self.channels.samples
        ageing = self.ageing(block)
        return Air(
            self.interface,
            self.truth(block)[ap],
            None if samples is None else samples[:, ap],
            seed=self.scenario.seed,
            ap=ap,
            ageing=ageing and ageing[ap],
            **options,
        )

    def context(self, block: int) -> PluginContext:
        """Return what rules can know beside the channels, for a design as of this block."""
        channels = self.channels
        ue_positions = channels.ue_positions_at(self.step_at(block))
        return PluginContext(
            self.scenario.seed, self.parameters, channels.ap_positions, ue_positions, block
        )

    def csi(self, aps: IntArray, block: int) -> StatisticalCsi:
        """Return what these APs report at this block."""
        return self.learning.of_many(
            self.truth(block), self.given_estimator, self.interface, aps, self.step_at(block)
        )


def build_network(given: Scenario) -> Network:
    """Read the scenario's files and check it whole. Raises InputError."""
    check_sources(scenario := sources.with_generators_defaults(given))
    file = sources.read_channel_file(scenario)
    positions = sources.given_positions(scenario, file)
    scenario = sources.settled(scenario, file, positions)
    check_ids(scenario)
    check_faults(scenario)
    require_memory_for_analysis(scenario)
    keep_freed_memory()
    parameters = Parameters(scenario.parameters)
    channels = (
        sources.GeneratedChannels(scenario, positions, parameters)
        if file is None
        else sources.file_channels(scenario, file, positions)
    )
    topology, cabling = lay_cables(scenario, channels.ap_positions)
    file = sources.without_samples(file)
    fields = from_settings(scenario, parameters, file, positions, channels, topology)
    estimator, estimator_read = _given_estimator(scenario, file)
    variables = (*(file.read if file else ()), *estimator_read)
    return Network(given, cabling=cabling, given_estimator=estimator, variables=variables, **fields)


def from_settings(
    scenario: Scenario,
    parameters: Parameters,
    file: ChannelFile | None,
    positions: dict[str, RealArray],
    channels: sources.Channels,
    topology: Topology,
) -> dict[str, Any]:
    """Return the fields of a `Network` that an update can change."""
    frame = _frame(scenario)
    powers_w = _powers(scenario)
    if isinstance(doppler_hz := scenario.channel.doppler_hz, list):
        _one_for_each_ue("channel.doppler_hz", doppler_hz, len(powers_w))
    truth = channels.statistics(0)
    warnings = (
        *file_warnings(scenario),
        *(file.warnings if file else ()),
        *unit_warnings(scenario, file, truth.gains, powers_w),
        *position_warnings(file, positions),
        *serving_warnings(scenario),
        *(phase_warnings(scenario) if truth.parts.mean.any() else ()),
    )
    processing = scenario.processing
    require_estimator(processing.estimator)
    learning = Learning(
        scenario.seed,
        processing.estimator,
        processing.statistics,
        processing.observations,
        processing.shrinkage,
        parameters,
    )
    context = PluginContext(scenario.seed, parameters, channels.ap_positions, channels.ue_positions)
    pilots = _pilots(scenario, context, learning, truth, powers_w)
    unknown_phase = scenario.channel.los_phase == "unknown"
    interface = AirInterface(frame, pilots, powers_w, scenario.run.modulation, unknown_phase)
    payloads = Payloads.of(
        _welcome(scenario, interface),
        BITS_PER_SYMBOL[interface.modulation],
        lambda key, name, _: UsersCodec(key, name, parameters),  # These note what it reads.
    )
    designer = Designer(_design_settings(scenario, payloads), interface, RoundTrips(payloads))
    try_codecs(payloads, carries=designer.scheme.carries)
    return {
        "scenario": scenario,
        "file": file,
        "positions": positions,
        "parameters": parameters,
        "channels": channels,
        "topology": replace(topology, asleep=tuple(sorted(scenario.network.asleep))),
        "interface": interface,
        "payloads": payloads,
        "learning": learning,
        "designer": designer,
        "directions": _directions(scenario, frame),
        "warnings": warnings,
        "doppler_hz": doppler_of(scenario, frame),
    }


def _welcome(scenario: Scenario, interface: AirInterface) -> dict[str, Any]:
    fields = {"antennas": scenario.network.antennas, "scheme": scenario.processing.scheme}
    return interface.announced() | fields | format_fields(scenario)


def _design_settings(scenario: Scenario, payloads: Payloads) -> DesignSettings:
    processing = scenario.processing
    limits = scenario.clusters.model_dump(exclude={"serving"})
    downlink = scenario.downlink
    limit_w = downlink.ap_power_w or float(np.mean(scenario.network.power_w))
    return DesignSettings(
        scheme=processing.scheme,
        fusion=processing.fusion,
        uplink=UplinkRule(scenario.uplink.power, scenario.uplink.exponent),
        downlink=DownlinkRule(downlink.power, limit_w, downlink.exponent, downlink.share_exponent),
        calibration_rad=float(np.radians(scenario.channel.calibration_error_deg)),
        clusters=ClusterRule(scenario.clusters.served_ues, **limits),
        training=Draws(processing.training_draws, scenario.seed, Purpose.TRAINING),
        quantisation=quantisation_of(scenario, payloads, load_scheme(processing.scheme)),
        aps_take_two_equalizers=not scenario.run.external_aps,
    )


def _frame(scenario: Scenario) -> Frame:
    frame = scenario.frame
    room = frame.tau_c - frame.tau_p
    if room < 1:
        raise InputError(
            f"frame.tau_p = {frame.tau_p} leaves no data in a block of frame.tau_c = "
            f"{frame.tau_c}. Make tau_p smaller than tau_c."
        )
    if frame.tau_u is None and frame.tau_d is None:
        return Frame(frame.tau_c, frame.tau_p, room, room, split=False)
    if (frame.tau_u or 0) + (frame.tau_d or 0) > room:
        raise InputError(
            f"frame.tau_u and frame.tau_d add up to more than the {room} channel uses that the "
            "pilots leave in a block. Lower them, or raise frame.tau_c."
        )
    tau_u = room - (frame.tau_d or 0) if frame.tau_u is None else frame.tau_u
    tau_d = room - tau_u if frame.tau_d is None else frame.tau_d
    return Frame(frame.tau_c, frame.tau_p, tau_u, tau_d, split=True)


def _directions(scenario: Scenario, frame: Frame) -> tuple[Direction, ...]:
    wanted = scenario.run.direction
    directions = tuple(d for d in DIRECTIONS if wanted in ("both", d) and frame.symbols(d))
    if not directions:
        raise InputError(
            f'run.direction is "{wanted}", but frame.tau_u and frame.tau_d leave it no channel '
            "uses. Give it some."
        )
    return directions


def _one_for_each_ue(key: str, values: list[float] | list[int], ues: int) -> None:
    if len(values) != ues:
        raise InputError(f"{key} has {len(values)} values for {ues} UEs. Give one for each UE.")


def _powers(scenario: Scenario) -> RealArray:
    network = scenario.network
    if isinstance(network.power_w, list):
        _one_for_each_ue("network.power_w", network.power_w, network.ues)
    powers_w = np.full(network.ues, network.power_w, float)
    if isinstance(scenario.uplink.power, list):
        checked_powers(scenario.uplink.power, powers_w, "uplink.power has")
    return powers_w


def _pilots(
    scenario: Scenario,
    context: PluginContext,
    learning: Learning,
    truth: LinkStatistics,
    powers_w: RealArray,
) -> PilotPlan:
    choice = scenario.frame.pilots
    length = scenario.frame.tau_p
    if isinstance(choice, str):
        # Estimating all APs' gains is slow, and the built-in rules often have no use for them.
        uses_gains = is_plugin(choice) or (choice == "greedy" and 1 < length < len(powers_w))
        gains = learning.known_gains(truth, powers_w * length, 0) if uses_gains else truth.gains
        return PilotPlan(length, assign_pilots(choice, context, gains, powers_w, length), powers_w)
    _one_for_each_ue("frame.pilots", choice, len(powers_w))
    if max(choice) >= length:
        raise InputError(
            f"frame.pilots holds {max(choice)}, but with frame.tau_p = {length} pilots run from 0 "
            f"to {length - 1}. Count from 0, or raise frame.tau_p."
        )
    return PilotPlan(length, np.array(choice), powers_w)


def _given_estimator(
    scenario: Scenario, file: ChannelFile | None
) -> tuple[ComplexArray | None, list[VariableRead]]:
    processing = scenario.processing
    network = scenario.network
    if processing.estimator != "custom":
        return None, []
    if processing.estimator_file is not None:
        sizes = {"ap": network.aps, "ue": network.ues, "antenna": network.antennas}
        path = Path(processing.estimator_file)
        request = sources.request_of(scenario)
        matrices, read = read_estimator(path, request, file.stored_sizes if file else sizes)
        return matrices, [read]
    if file is None or file.estimator is None:
        raise InputError(
            'processing.estimator = "custom" needs matrices A. Add them to channel.file, or name '
            "a file that holds them in processing.estimator_file."
        )
    return file.estimator, []
