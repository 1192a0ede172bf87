"""Signs that valid input is not what was meant, such as gains or positions in other units."""

from collections.abc import Iterator

import numpy as np

from deploy.errors import InputError
from deploy.files.channels import ChannelFile
from deploy.scenario.model import Scenario
from radio.arrays import RealArray
from radio.runtime.plugins import is_plugin

_PLAUSIBLE_SNR_DB = (-50, 100)
# A generated AP may just be far away. In a file, a mix of mW and W costs only 30 dB.
_LOWEST_FILE_SNR_DB = -20
_HIGHEST_SNR_DB = 200
_PLAUSIBLE_POWER_W = 10
# A UE next to an AP may have a link far above all others, but hardly this far and this strong.
_OUTLIER_GAP_DB = 50
_OUTLIER_SNR_DB = 60
_NARROWEST_NETWORK_M = 1
_LARGEST_DEGREES = 360


def unit_warnings(
    scenario: Scenario, file: ChannelFile | None, gains: RealArray, powers_w: RealArray
) -> Iterator[str]:
    """Judge the values in force, wherever they came from. Raises InputError for an absurd SNR."""
    noise_w = scenario.channel.noise_power_w
    most_w = powers_w.max()
    lowest_db, highest_db = _PLAUSIBLE_SNR_DB
    remedy = "Check channel.noise_power_w, network.power_w and the distances: all are in W and m."
    if is_plugin(generator := scenario.channel.generator):
        remedy = (
            f"Check channel.generator: {generator} must return path gains that are linear, and "
            "not divided by the noise. Also check channel.noise_power_w and network.power_w."
        )
    if file is not None:
        lowest_db = _LOWEST_FILE_SNR_DB
        remedy = (
            f"Only power × gain ÷ noise matters, and here the power is up to {most_w:g} and the "
            f"noise {noise_w:g}. Gains relative to the noise need a noise of 1, and powers in the "
            "unit that they were scaled for. Other gains need the noise in the unit of the powers. "
            "Check network.power_w and channel.noise_power_w."
        )
        if scenario.channel.units.get("R") == "dB":
            remedy += ' If R holds losses, set channel.units.R = "-dB".'
    best_db = 10 * np.log10((gains * powers_w).max() or 1)
    text = _outliers(scenario, file, gains * powers_w) if file else None
    if text is None and not lowest_db <= best_db <= highest_db:
        text = f"the strongest link's SNR is {best_db:.0f} dB, the sign of a unit mistake. {remedy}"
    if text is not None:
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


def _outliers(scenario: Scenario, file: ChannelFile, snr: RealArray) -> str | None:
    """Describe the few links, of all (M, K), that stand far above others of a plausible SNR."""
    order = np.argsort(-snr, axis=None)[: np.count_nonzero(snr > 0)]
    levels_db = 10 * np.log10(snr.ravel()[order])
    for count in range(1, (len(order) + 1) // 2):
        weakest_db = levels_db[count - 1]
        rest_db = levels_db[count]
        if weakest_db < _OUTLIER_SNR_DB:
            break
        is_rest_plausible = _LOWEST_FILE_SNR_DB <= rest_db <= _PLAUSIBLE_SNR_DB[1]
        if is_rest_plausible and weakest_db - rest_db >= _OUTLIER_GAP_DB:
            link = file.describe_link(*divmod(int(order[0]), snr.shape[1]))
            others = f" So far above the rest are {count} links in all." if count > 1 else ""
            return (
                f"{scenario.channel.file}: the link of {link} has an SNR of {levels_db[0]:.0f} dB, "
                f"where the rest have at most {rest_db:.0f} dB.{others} Look for a wrong value or "
                "a placeholder, or leave it out with channel.aps or channel.ues."
            )
    return None


def position_warnings(file: ChannelFile | None, given: dict[str, RealArray]) -> Iterator[str]:
    """Warn of positions that look like degrees or kilometres, but are read as metres."""
    stored = {"aps": file.ap_positions, "ues": file.ue_positions} if file else {}
    tables = {
        f"{name[:2]}_positions": points
        for name, points in (stored | given).items()
        if points is not None
    }
    if len(tables) == 2:
        tables = {" and ".join(tables): np.concatenate(list(tables.values()))} | tables
    for name, points in tables.items():
        span_m = np.ptp(points, axis=0).max()
        if 0 < span_m < _NARROWEST_NETWORK_M and np.abs(points).max() <= _LARGEST_DEGREES:
            yield (
                f"{name} are read as metres, and span only {span_m:.2g} m. If they are degrees, "
                "give them in CSV with the headings lat and lon; if kilometres, x (km) and y (km)."
            )
            return


def serving_warnings(scenario: Scenario) -> Iterator[str]:
    """Warn of a `clusters.serving` that can be read in two ways.

    With two UEs, a matrix of ones and zeros can also be a valid list of ids.
    """
    served = scenario.clusters.served_ues or []
    if scenario.network.ues == 2 and [1, 0] in served and all(len(row) == 2 for row in served):
        yield (
            "clusters.serving is read as lists of UE ids, so every AP serves both UEs. For a "
            "matrix of APs by UEs, write true and false, not 1 and 0."
        )
