"""Memory and cores: the size of a batch, the flow-control window, and what cannot fit at all."""

import math
import os
from functools import cache

import numpy as np
import psutil

from deploy.analysis import cgroups, process_limits
from deploy.errors import InputError
from deploy.scenario.keys import needs_budget, wire_format
from deploy.scenario.model import Scenario, codecs_of
from protocol.codec import MAX_MESSAGE_BYTES, most_blocks
from protocol.samples import custom
from protocol.samples.codecs import CODECS
from protocol.topology.graph import Topology
from radio.power.downlink import DownlinkRule
from radio.power.uplink import UplinkRule
from radio.schemes.table import load_scheme

BATCHES_IN_FLIGHT = 3
_BEST_SAMPLES_IN_A_BATCH = 384_000
_BYTES_FOR_A_SAMPLE_IN_FLIGHT = 80  # Its copies then take about a third of the memory.
_SAVED_BY_A_WINDOW = 5
_BEST_SAMPLES_WITH_A_WINDOW = 512_000  # Buffers are then borrowed, and these fill two huge pages.
_BATCHES_IN_THE_LARGEST_MESSAGE = 4
MANY_NODES = 100
"""From this many on one machine, nodes use a flow-control window and keep no idle buffers."""
_REQUESTS_FOR_EACH_CORE = 3
_PROCESS_BYTES = {"forkserver": 8e6, "spawn": 45e6, "simulated": 0.2e6}
_LIBRARY_BYTES = 170e6  # The address space of Python with NumPy and its BLAS.
_SMALLER = "Lower network.aps, network.ues or network.antennas"


@cache
def _total_memory() -> float:
    return min(psutil.virtual_memory().total, cgroups.memory_limit())


def available_memory() -> float:
    """Return the bytes that are free, within the container's limit if there is one."""
    return min(psutil.virtual_memory().available, cgroups.free_memory())


def usable_cores() -> int:
    """Return the cores that this process may use, within the container's quota if there is one."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return math.ceil(min(cores or 1, cgroups.cores()))


def window_for(scenario: Scenario, local_nodes: int) -> int | None:
    """Return the flow-control window: the most requests that a parent leaves unanswered.

    There is one only if the network has many nodes, all on this machine, and our own CPU.
    """
    aps = scenario.network.aps
    if scenario.run.external_cpu or local_nodes < MANY_NODES:
        return None
    if local_nodes != scenario.topology.nodes(aps):
        return None
    requests = _REQUESTS_FOR_EACH_CORE * usable_cores()
    hubs = local_nodes - aps
    # The CPU keeps up to a window of hubs at work, and each of them a window of APs.
    hubs_at_work = min(hubs or 1, math.sqrt(requests))
    return max(_REQUESTS_FOR_EACH_CORE, math.ceil(requests / hubs_at_work))


def _sums_within_a_window(scenario: Scenario, local_nodes: int) -> bool:
    """Whether, of all the APs' answers to a batch, a parent holds only a few at a time."""
    scheme = load_scheme(scenario.processing.scheme)
    return window_for(scenario, local_nodes) is not None and not scheme.needs_all_answers_at_once


def keep_freed_memory() -> None:
    """Stop glibc from handing work arrays back to the kernel, only to fault them in again."""
    np.empty(30 * 2**20, np.uint8)  # It raises its thresholds to the largest block that is freed.


def analysis_bytes(scenario: Scenario) -> float:
    """Estimate the peak memory of building, designing and evaluating the network."""
    aps = scenario.network.aps
    ues = scenario.network.ues
    antennas = scenario.network.antennas
    matrices = 16 * aps * (ues + scenario.frame.tau_p) * (antennas + 1) ** 2
    processing = scenario.processing
    needs_weights = (
        "lsfd" in processing.fusion
        or CODECS[wire_format(scenario.fronthaul.format)].assumes_gaussian
    )
    needs_weights |= UplinkRule(scenario.uplink.power).controls
    downlink = DownlinkRule(scenario.downlink.power)
    has_downlink_budget = needs_budget(scenario.fronthaul.downlink_format)
    needs_weights |= downlink.takes_weights or downlink.is_joint or has_downlink_budget
    keeps_moments = load_scheme(processing.scheme).keeps_moments or needs_weights
    moments = 56 * aps * ues**2 if keeps_moments else 0
    if downlink.is_joint or has_downlink_budget:  # The uplink's design, the best, and two others.
        moments *= 3
    if has_downlink_budget:  # What one more bit of each stream would put on each link.
        moments += 32 * aps**2 * ues
    observations = 100 * processing.observations * ues * antennas
    moves = scenario.run.blocks // (scenario.mobility.every_blocks or scenario.run.blocks)
    shadowing = 8 * aps * ues if scenario.channel.generator == "textbook" else 0
    scores = moves * (8000 + 1000 * ues + 300 * aps + shadowing)
    if scenario.channel.ages:  # Each use's gain, and the open groups' sums.
        uses = scenario.frame.tau_c
        scores += 48 * moves * ues * uses + 8000 * ues * min(uses, 2000)
    solves = 64 * aps**2 + 48 * ues**3 / scenario.frame.tau_p
    return scores + 16 * matrices + moments + observations + solves


def _require_memory(needed: float, what: str, remedy: str) -> None:
    available = available_memory()
    if needed > available:
        raise InputError(
            f"{what} needs about {needed / 2**30:.1f} GiB of memory, and "
            f"{available / 2**30:.1f} GiB are free. {remedy}."
        )


def _require_address_space(needed: float, room: float, what: str, remedy: str) -> None:
    if needed > room:
        raise InputError(
            f"{what} needs about {math.ceil(needed / 2**20)} MiB of memory, and `ulimit -v` "
            f"leaves it {room // 2**20:.0f} MiB. {remedy}, or raise that limit."
        )


def require_memory_for_analysis(scenario: Scenario) -> None:
    """Refuse a network whose statistics and design do not fit."""
    fewer_moves = ", or raise mobility.every_blocks" if scenario.mobility.every_blocks else ""
    needed = analysis_bytes(scenario)
    remedy = _SMALLER + fewer_moves
    _require_memory(needed, "this network", remedy)
    _require_address_space(needed, process_limits.free_address_space(), "this network", remedy)


def _samples_in_a_block(scenario: Scenario) -> int:
    return max(scenario.network.ues, scenario.network.antennas) * scenario.frame.tau_c


def batch_blocks(scenario: Scenario, rows: float = 0, local_nodes: int = 0) -> int:
    """Return the blocks in a message: enough to hide its cost, few enough to fit in memory.

    `rows` are those of τ_c samples that a block puts on the busiest link, if more than K or N.
    """
    samples = _samples_in_a_block(scenario)
    wanted = scenario.run.batch_blocks
    network = scenario.network
    frame = scenario.frame
    most = most_blocks(max(network.ues, math.ceil(rows)), network.antennas, frame.tau_c)
    if codecs_of(scenario):
        most = min(most, custom.MOST_BLOCKS)
    has_room = most_blocks(max(network.ues, frame.tau_p), network.antennas, frame.tau_c)
    entry_bytes = 32 if DownlinkRule(scenario.downlink.power).is_joint else 24
    if not has_room or entry_bytes * network.ues * (network.antennas + 1) ** 2 >= MAX_MESSAGE_BYTES:
        raise InputError(
            f"one block, or one AP's statistics, would not fit in a message of "
            f"{MAX_MESSAGE_BYTES >> 20} MiB. Lower network.ues, network.antennas, frame.tau_p or "
            "frame.tau_c."
        )
    if not most:
        raise InputError(
            "one block on the busiest link would not fit in a message of "
            f"{MAX_MESSAGE_BYTES >> 20} MiB. Raise topology.branches, or lower network.ues or "
            "frame.tau_c."
        )
    if wanted is None:
        in_flight = _total_memory() / _BYTES_FOR_A_SAMPLE_IN_FLIGHT / BATCHES_IN_FLIGHT
        best = _BEST_SAMPLES_IN_A_BATCH
        if _sums_within_a_window(scenario, local_nodes):
            best = _BEST_SAMPLES_WITH_A_WINDOW
            in_flight = in_flight * _SAVED_BY_A_WINDOW
        budget = min(best, int(in_flight / network.aps))
        return max(1, min(budget // samples, most // _BATCHES_IN_THE_LARGEST_MESSAGE, 256))
    if min(wanted, scenario.run.blocks) > most:
        raise InputError(
            f"run.batch_blocks = {wanted} would not fit in a message of "
            f"{MAX_MESSAGE_BYTES >> 20} MiB. Use at most {most}."
        )
    return min(wanted, most)


def _batch_bytes(scenario: Scenario, local_aps: int) -> int:
    """What a batch holds at a time, on average, for each link."""
    blocks = min(batch_blocks(scenario, local_nodes=local_aps), scenario.run.blocks)
    batch_bytes = 8 * _samples_in_a_block(scenario) * blocks
    return batch_bytes // (_SAVED_BY_A_WINDOW if _sums_within_a_window(scenario, local_aps) else 1)


def run_bytes(scenario: Scenario, local_aps: int, start_method: str) -> float:
    """Estimate the memory of a run's processes on this machine."""
    batch_bytes = _batch_bytes(scenario, local_aps)
    each_node = _PROCESS_BYTES[start_method] + 3 * batch_bytes
    queues = BATCHES_IN_FLIGHT * batch_bytes * scenario.network.aps
    return 2 * analysis_bytes(scenario) + (local_aps + 1) * each_node + queues


def require_memory_for_simulation(scenario: Scenario, nodes: int) -> None:
    """Refuse a run whose nodes do not all fit in this process."""
    needed = run_bytes(scenario, nodes, "simulated")
    what = f"a simulation of {nodes} APs"
    remedy = f"{_SMALLER} or run.batch_blocks"
    _require_memory(needed, what, remedy)
    _require_address_space(needed, process_limits.free_address_space(), what, remedy)


def require_memory_for_run(
    scenario: Scenario, topology: Topology, local_aps: int, start_method: str
) -> None:
    """Refuse a run whose processes do not fit, all together or each under `ulimit -v`."""
    _require_memory(
        run_bytes(scenario, local_aps, start_method),
        f"a run with {local_aps} AP processes",
        f"{_SMALLER} or run.batch_blocks, spread the APs with --scheduler, or use `analyze`",
    )
    stacks = (process_limits.NODE_THREADS - 1) * process_limits.stack_bytes()
    each_link = _batch_bytes(scenario, local_aps)
    remedy = "Use a smaller network or run.batch_blocks"
    any_process = stacks + analysis_bytes(scenario) + 2 * BATCHES_IN_FLIGHT * each_link
    busiest = any_process + max(map(len, topology.children.values())) * each_link
    limit = process_limits.address_space()
    free = process_limits.free_address_space()
    _require_address_space(_LIBRARY_BYTES + busiest, limit, "the busiest node", remedy)
    _require_address_space(any_process, free, "the run in this process", remedy)
