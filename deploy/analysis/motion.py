"""How far the UEs move in a scenario, and what that means for the LoS phase and for ageing."""

import math
from collections.abc import Iterator

import numpy as np

from deploy.errors import InputError
from deploy.scenario.model import Scenario
from radio.arrays import RealArray
from radio.channel.propagation import SPEED_OF_LIGHT_MPS
from radio.phy.frame import Frame
from radio.prediction.along_block import instant_count

SHORTEST_INTERVAL = 20
"""With fewer blocks between two moves, a measured SE may be biased."""
_DEFAULT_STEP_WAVELENGTHS = 0.02
_COARSE_STEP_WAVELENGTHS = 0.05
_NEVER = 2**40
_MOST_INSTANTS = 400


def wavelength_m(scenario: Scenario) -> float:
    """Return the carrier's wavelength."""
    return SPEED_OF_LIGHT_MPS / scenario.channel.carrier_hz


def use_s(scenario: Scenario) -> float:
    """Return how long a channel use lasts on its subband, which is no wider than the band."""
    return 1 / min(scenario.channel.subband_hz, scenario.channel.bandwidth_hz)


def doppler_of(scenario: Scenario, frame: Frame) -> RealArray | None:
    """Return each UE's Doppler frequency (K,), or None if nothing ages. Raises InputError."""
    given = scenario.channel.doppler_hz
    if given == "auto":
        given = (scenario.mobility.speed_mps or 0) / wavelength_m(scenario)
    doppler_hz = np.full(scenario.network.ues, given, float)
    cycles_a_use = doppler_hz.max() * use_s(scenario)
    if not cycles_a_use:
        return None
    uses = max(frame.tau_u, frame.tau_d)
    if instant_count(uses, cycles_a_use) > _MOST_INSTANTS:
        raise InputError(
            f"channel.doppler_hz gives {cycles_a_use * uses:.3g} Doppler cycles in one block, "
            "which is too many to predict. The pilots are of use for under half a cycle. Lower "
            "it, or frame.tau_c."
        )
    return doppler_hz


def _metres_a_block(scenario: Scenario) -> float:
    return (scenario.mobility.speed_mps or 0) * scenario.frame.tau_c / scenario.channel.bandwidth_hz


def _blocks_for_a_fine_step(scenario: Scenario) -> int:
    fine_m = _DEFAULT_STEP_WAVELENGTHS * wavelength_m(scenario)
    return max(1, round(fine_m / max(_metres_a_block(scenario), fine_m / _NEVER)))


def with_steps(scenario: Scenario) -> Scenario:
    """Return the scenario with `every_blocks` filled in, if it gives a speed alone."""
    mobility = scenario.mobility
    if mobility.speed_mps is None or mobility.every_blocks is not None:
        return scenario
    blocks = _blocks_for_a_fine_step(scenario)
    if scenario.channel.ages:
        blocks = max(blocks, SHORTEST_INTERVAL)
    return scenario.updated({"mobility.every_blocks": blocks})


def step_m(scenario: Scenario) -> float:
    """Return how far each UE goes in one move."""
    mobility = scenario.mobility
    if mobility.speed_mps is None:
        return mobility.step_m
    return _metres_a_block(scenario) * (mobility.every_blocks or 0)


def phase_warnings(scenario: Scenario) -> Iterator[str]:
    """Say where a design keeps a LoS phase that it would in truth have lost."""
    channel = scenario.channel
    mobility = scenario.mobility
    step = step_m(scenario)
    every = mobility.every_blocks
    blocks = scenario.run.blocks
    if every is None or not step or channel.fading == "rayleigh" or channel.los_phase == "unknown":
        return
    interval = mobility.redesign_blocks or every
    wavelength = wavelength_m(scenario)
    if channel.los_phase == "fixed" and every < blocks and every % interval:
        moved_m = step * max(1, math.ceil(min(interval, blocks) / every) - 1)
        yield (
            f"the result is optimistic: the UEs move {moved_m:.3g} m between redesigns, or "
            f"{moved_m / wavelength:.3g} wavelengths, and their LoS phase does not turn. Set "
            'channel.los_phase to "geometric" or "unknown".'
        )
    elif mobility.speed_mps and step > _COARSE_STEP_WAVELENGTHS * wavelength:
        fine = _blocks_for_a_fine_step(scenario)
        remedy = f"Lower mobility.every_blocks to {fine}, or set" if fine < every else "Set"
        yield (
            f"the result is optimistic: the LoS phase stands still during each move, and one is "
            f'{step / wavelength:.3g} wavelengths. {remedy} channel.los_phase = "unknown".'
        )
