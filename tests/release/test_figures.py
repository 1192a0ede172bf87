"""Seeded scenarios give what they gave in each release."""

import json
from copy import deepcopy

import pytest

from tests.release.figures import figures
from tests.support import RELEASES

CASES = {
    (release, name): case
    for release, folder in RELEASES.items()
    for name, case in json.loads((folder / "figures.json").read_text()).items()
}
EXACT = {"pilots", "serving", "epochs", "payload_bytes", "parents", "widths"}
SE_ROUNDING = 1e-4
"""Draws and samples are in single precision, whose last bit differs between processors."""
SESSION_BYTES = 4
"""A session's number is random, and msgpack writes a small one in fewer bytes."""


def corrected(release, keys, then):
    """A release's figures with its errors put right. docs/upgrading.md lists them."""
    then = deepcopy(then)
    if release == "0.1.0":
        _correct_first_release(keys, then)
    mixes = keys.get("processing.scheme") in ("team_mmse", "sequential_mmse")
    if mixes and keys.get("fronthaul.format", "").startswith("scaled"):
        # Relays' rows had a gain other than one. test_agreement.py has the right values.
        then["se_measured"].pop("downlink", None)
        if then["each_ue_or_ap"].pop("downlink.ap_power_measured_w", None):
            del then["load"]["downlink.bits_per_user_bit"]
    if _relays_round_again(keys):
        # It took their rounding as new noise. test_relayed_rounding.py has the right values.
        then["se_predicted"].pop("uplink", None)
        if not then["se_measured"]:  # Only `analyze` divides the load by the predicted SE.
            then["load"].pop("uplink.bits_per_user_bit", None)
    if mixes and _relays_round_again(keys) and keys["fronthaul.format"].startswith("scaled"):
        # So did the downlink's. test_trial_downlink.py has the right values.
        then["se_predicted"].pop("downlink", None)
        then["each_ue_or_ap"].pop("downlink.ap_power_w", None)
        then["load"].pop("downlink.bits_per_user_bit", None)
    if _has_better_widths(keys):
        del then["widths"], then["payload_bytes"]
        for key in ("se_predicted", "se_measured", "load", "link_load", "each_ue_or_ap"):
            then[key] = {name: each for name, each in then[key].items() if "uplink" not in name}
        for kind in then["messages"].keys() & {"raw_samples"}:
            then["messages"][kind][1] = None
    if "run.modulation" in keys:
        # It counted bits that QAM cannot carry. test_constellation.py has the right value.
        then["load"] = {k: v for k, v in then["load"].items() if "per_user_bit" not in k}
    return then


def _has_better_widths(keys):
    """The release judged raw samples by their mean channels. The last test holds it to its SE."""
    return "centralized_mmse" in keys.values() and "adaptive" in keys.values()


def _relays_round_again(keys):
    has_relays = any(key.startswith("topology.") for key in keys)
    is_scaled = keys.get("fronthaul.format", "").startswith(("scaled", "adaptive"))
    return has_relays and is_scaled and keys.get("processing.scheme") != "centralized_mmse"


def _correct_first_release(keys, then):
    format = keys.get("fronthaul.format", "")
    load, tau_p = then["load"], keys.get("frame.tau_p", 1)

    def row_bytes(samples):
        return -(-samples // 12) * 28 if format == "bfp9" else 8 * samples

    for key in {"uplink.oran_bps", "downlink.oran_bps"} & set(load):
        load[key] *= (51 * 28 + 34) / (60 * 28 + 34)
    tau_d = 200 - tau_p - keys.get("frame.tau_u", 0)
    if is_split := "frame.tau_u" in keys:
        load["downlink.raw_samples_bps"] *= row_bytes(tau_d) / row_bytes(tau_p + tau_d)
        load["downlink.oran_bps"] *= tau_d / (tau_p + tau_d)
    if keys.get("processing.scheme") == "centralized_mmse":
        share = row_bytes(tau_d) / (row_bytes(tau_p) + row_bytes(tau_d))
        for key in load:
            if key.startswith("downlink") and "payload" in key:
                load[key] *= share
        if is_split:
            del then["payload_bytes"]["pilot_samples"], load["downlink.setup_amortised_blocks"]
            load["downlink.bits_per_user_bit"] *= share
            # The kept pilots share their last exponent with data, so they round differently.
            if then["se_measured"].pop("downlink", None):
                del load["downlink.bits_per_user_bit"]
            then["messages"] = {k: v for k, v in then["messages"].items() if "pilot" not in k}


@pytest.mark.parametrize(("release", "name"), CASES)
def test_se_and_bytes_are_those_of_the_release(release, name):
    case = CASES[release, name]
    for command, now in figures(case["keys"], RELEASES[release]).items():
        then = corrected(release, case["keys"], case[command])
        for key in then.keys() & EXACT:
            assert now[key] == then[key]
        for key in then.keys() & {"link_load", "each_ue_or_ap"}:
            for figure, values in then[key].items():
                assert now[key][figure] == pytest.approx(values, rel=SE_ROUNDING)
        for key in ("se_predicted", "se_measured"):
            for direction, se in then[key].items():
                assert now[key][direction] == pytest.approx(se, abs=SE_ROUNDING)
        for key in ("load", "links"):
            kept = {figure: now[key][figure] for figure in then[key]}
            assert kept == pytest.approx(then[key], rel=SE_ROUNDING)
        assert now["messages"].keys() == then["messages"].keys()
        for kind, (count, wire_bytes) in then["messages"].items():
            assert now["messages"][kind][0] == count
            if wire_bytes is not None:
                assert 0 <= wire_bytes - now["messages"][kind][1] <= SESSION_BYTES * count


def test_widths_that_differ_from_the_releases_give_more_se_in_its_budget():
    [case] = [case for case in CASES.values() if _has_better_widths(case["keys"])]
    now = figures(case["keys"], RELEASES["0.2.0"])["run"]
    assert now["load"]["uplink.payload_bps"] <= case["keys"]["fronthaul.total_budget_bps"]
    for key in ("se_predicted", "se_measured"):
        assert sum(now[key]["uplink"]) > 1.01 * sum(case["run"][key]["uplink"])
