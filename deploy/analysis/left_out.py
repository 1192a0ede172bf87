"""What a prediction leaves out: warnings for `analyze`, and causes for a run that differs."""

from collections.abc import Iterator

import numpy as np

from deploy.analysis.network import Network
from deploy.analysis.plan import Plan
from deploy.analysis.relayed_rounding import trial_blocks
from deploy.analysis.waits import can_wait
from protocol.samples.codecs import CODECS
from protocol.samples.scaled import DISTORTIONS
from radio.arrays import RealArray
from radio.phy.frame import Direction

_FINE = DISTORTIONS[6]
"""Every format distorts more than this at 5 bits or fewer, which count as coarse."""
_PASSABLE = DISTORTIONS[4]
_NOTABLE_NOISE = 0.03
"""One link's rounding noise, as a share of all else that disturbs the best UE."""
_BITS_THAT_BFP9_KEEPS = 10
"""Up to this log2(1 + SINR), noise 50 dB below the signal costs under 0.2% of SE."""
_HIDDEN_NOISE = (
    "uplink SE and se_constellation can be too high: rounding QAM to few bits can act as a "
    "decision and hide noise"
)


def left_out_of_the_prediction(network: Network, direction: Direction) -> Iterator[str]:
    """Say why a run's SE or power may differ from the prediction, though no block is lost."""
    format = getattr(network.payloads, direction)
    # Trial blocks go through the real codec, so they leave nothing of its rounding out.
    is_tried = trial_blocks(network, direction) > 0
    is_rounded = not (network.payloads.codec(direction).is_exact or is_tried)
    if _is_noise_left_out(network, direction):
        yield f"the prediction leaves out the rounding noise of {format}"
    elif is_rounded:
        yield (
            f"the prediction takes the rounding errors of {format} as noise that is Gaussian and "
            "independent from link to link"
        )
    if is_rounded and network.interface.modulation != "gaussian":
        yield (
            "rounding QAM to few bits can act as a decision and hide noise, so the measured SE "
            "may be far above that of Gaussian symbols, and se_constellation too high as well"
        )
    if is_rounded and network.doppler_hz is not None:
        yield "rounding follows a whole block's power, and the prediction that of each use"
    covariances = network.payloads.covariance_format
    if not (CODECS[covariances].is_exact or is_tried):
        yield f"the prediction leaves out the rounding of the covariances in {covariances}"
    links = network.scenario.links
    if direction == "downlink" and can_wait(network) and links.sets("jitter_s", "rate_bps"):
        yield "the predicted wait for the fronthaul leaves out jitter and queues"
    if direction == "downlink" and _waits_for_a_codec(network):
        yield "the predicted wait for the fronthaul leaves out the time to send your codec's bytes"
    if network.channels.samples is not None:
        yield "the prediction takes the channels as Gaussian, and the file's samples need not be"


def _waits_for_a_codec(network: Network) -> bool:
    is_varying = any(map(network.has_varying_load, network.directions))
    return is_varying and can_wait(network) and network.scenario.links.sets("rate_bps")


def _is_noise_left_out(network: Network, direction: Direction) -> bool:
    """Whether this direction has a format that rounds, and that the design takes as exact."""
    is_counted = getattr(network.designer.settings.quantisation, direction) > 0
    return network.payloads.codec(direction).has_unpredicted_noise and not is_counted


def prediction_warnings(first: Plan, best_se: dict[Direction, float]) -> list[str]:
    """Return what to say of a prediction that no run checks. `best_se` is the best UE's."""
    frame = first.network.interface.frame
    best_bits = {direction: se / frame.data_share(direction) for direction, se in best_se.items()}
    dependent = [
        f"predicted {direction} SE can be far off at so few bits: it takes the rounding errors of "
        "all links as independent noise. Use `run` to measure it."
        for direction, bits in best_bits.items()
        if bits and _has_dependent_errors(first, direction, best_sinr=2**bits - 1)
    ]
    network = first.network
    return [
        *_unknown_to_analyze(network),
        *dependent,
        *_hidden_noise(first),
        *_unmodelled(network, best_bits),
    ]


def _hidden_noise(plan: Plan) -> Iterator[str]:
    is_coarse = (_distortions(plan, "uplink") > _FINE).any()
    if is_coarse and "uplink" in plan.network.directions and _tries_qam(plan.network):
        yield f"predicted {_HIDDEN_NOISE}. Use `run`, and compare `ber`."


def hidden_noise_in_a_run(network: Network, direction: Direction) -> str | None:
    """Return the same warning for a run. Any of its epochs may have had coarse widths."""
    codec = network.payloads.codec(direction)
    can_be_coarse = codec.has_widths or codec.distortion > _FINE
    if direction == "uplink" and can_be_coarse and _tries_qam(network):
        return f"measured and predicted {_HIDDEN_NOISE}. Compare `ber`."
    return None


def _tries_qam(network: Network) -> bool:
    """Trial blocks predict the SE that a run measures, even where that flatters QAM.

    Only the uplink can hide noise, since the downlink's comes after all rounding.
    """
    return network.interface.modulation != "gaussian" and trial_blocks(network, "uplink") > 0


def _unknown_to_analyze(network: Network) -> Iterator[str]:
    directions = [each for each in network.directions if network.has_varying_load(each)]
    if varying := " or the ".join(directions):
        also = ", and no time to send them" if _waits_for_a_codec(network) else ""
        yield (
            "`analyze` knows neither the length nor the rounding noise of your own codec. So it "
            f"gives no load or energy for the {varying}, and the predicted SE is that of exact "
            f"samples{also}. Use `run` to measure them."
        )


def _unmodelled(network: Network, best_bits: dict[Direction, float]) -> Iterator[str]:
    scenario = network.scenario
    formats = network.scenario.fronthaul
    has_default = network.payloads.codec("uplink").in_the_downlink and not formats.downlink_format
    is_sharp = best_bits.get("downlink", 0) > _BITS_THAT_BFP9_KEEPS
    built_in = [each for each in network.directions if not network.payloads.codec(each).has_lengths]
    lacks_noise = any(_is_noise_left_out(network, direction) for direction in built_in)
    has_more_than_delay = network.doppler_hz is not None and scenario.links.sets(
        "loss", "deadline_s", "jitter_s", "rate_bps"
    )
    present = {
        "quantisation": lacks_noise and not has_default,
        "the downlink's bfp9, whose noise matters at this SINR": has_default and is_sharp,
        "[links]": not scenario.links.ideal and network.doppler_hz is None,
        "the loss, deadline, jitter and queues of [links]": has_more_than_delay,
        "[[faults]]": bool(scenario.faults),
    }
    if left_out := " and ".join(name for name, is_present in present.items() if is_present):
        yield f"predicted SE leaves out {left_out}. Use `run` to measure the loss."


def _has_dependent_errors(plan: Plan, direction: Direction, best_sinr: float) -> bool:
    """Whether several links round coarsely what is nearly one signal, or one that is not Gaussian.

    Allocated widths are spared if the rows that matter can get many bits, and so is a prediction
    that trial blocks have corrected.
    """
    if trial_blocks(plan.network, direction):
        return False
    network = plan.network
    distortions = _distortions(plan, direction)
    has_passable_rows = (
        network.payloads.codec(direction).has_widths and (distortions <= _PASSABLE).any()
    )
    is_spared = has_passable_rows and network.interface.modulation == "gaussian"
    is_coarse = bool((distortions > _FINE).any()) and not is_spared
    if direction == "uplink":
        return is_coarse
    has_relays = any(plan.design.tree.children[:-1])
    is_rounded_again = plan.scheme.relays_round_again and has_relays
    adds_up = is_rounded_again and distortions.max(initial=0) * best_sinr >= _NOTABLE_NOISE
    return plan.scheme.downlink_rows_are_mixed(has_relays=has_relays) and (is_coarse or adds_up)


def _distortions(plan: Plan, direction: Direction) -> RealArray:
    """Return the ρ that the design allows for in the rows that are sent, as a flat array."""
    design = plan.design
    link = design.link_payload[direction]
    if direction == "uplink":
        return design.distortions[direction][link.sent]
    budget = design.inputs.budget_of(direction)
    if budget is None or link.widths is None:
        return np.array([design.inputs.quantisation.downlink])
    return np.array(budget.distortions)[link.widths[link.widths > 0]]
