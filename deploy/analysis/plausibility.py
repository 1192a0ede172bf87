"""Signs that powers, gains and noise are not in the same units."""

from collections.abc import Iterator

import numpy as np

from deploy.errors import InputError
from deploy.files.channels import ChannelFile
from deploy.scenario.model import Scenario
from radio.arrays import RealArray

_PLAUSIBLE_SNR_DB = (-50, 100)
# A generated AP may just be far away. In a file, a mix of mW and W costs only 30 dB.
_LOWEST_FILE_SNR_DB = -20
_HIGHEST_SNR_DB = 200
_PLAUSIBLE_POWER_W = 10


def unit_warnings(
    scenario: Scenario, file: ChannelFile | None, gains: RealArray, powers_w: RealArray
) -> Iterator[str]:
    """Judge the values in force, wherever they came from. Raises InputError for an absurd SNR."""
    noise_w, most_w = scenario.channel.noise_power_w, powers_w.max()
    lowest_db, highest_db = _PLAUSIBLE_SNR_DB
    remedy = "Check channel.noise_power_w, network.power_w and the distances: all are in W and m."
    if file is not None:
        lowest_db = _LOWEST_FILE_SNR_DB
        remedy = (
            f"Only power × gain ÷ noise matters, and here the power is up to {most_w:g} and the "
            f"noise {noise_w:g}. Gains relative to the noise need a noise of 1, and powers in the "
            "unit that they were scaled for. Other gains need the noise in the unit of the powers. "
            "Check network.power_w and channel.noise_power_w."
        )
    best_db = 10 * np.log10((gains * powers_w).max() or 1)
    if not lowest_db <= best_db <= highest_db:
        text = f"the strongest link's SNR is {best_db:.0f} dB, the sign of a unit mistake. {remedy}"
        if not abs(best_db) <= _HIGHEST_SNR_DB:
            raise InputError(text)
        yield text
    if most_w <= _PLAUSIBLE_POWER_W or (file is not None and noise_w == 1):
        return
    if file is None or file.powers_w is None:
        yield f"network.power_w is in watts, and {most_w:g} looks like mW or dBm."
    elif "p" not in scenario.channel.units:
        yield (
            f"{scenario.channel.file} gives a UE {most_w:g} W, for an SNR of up to {best_db:.0f} "
            "dB. If that is mW or dBm while the noise is in watts, say so in channel.units.p; if "
            'not, set that to "linear".'
        )
