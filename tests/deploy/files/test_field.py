"""Each awkward file of tests/data/field gives what its clean equivalent gives, or says why not."""

import numpy as np
import pytest
import scipy.io

from cellfree import InputError, Result, Scenario, analyze
from cellfree.output.report.page import report_html
from cellfree.studies.grid import make_grid
from tests.support import ROOT, small

FIELD = ROOT / "tests/data/field"
SURVEY = {"variables": {"H": ["h_re", "h_im"]}, "axes": {"H": "sample,ue,ap"}}


def analyzed(file, keys=None, **channel):
    return analyze(Scenario(channel={"file": FIELD / file} | channel).updated(keys or {}))


def mean_se(result):
    return round(float(np.mean(result.uplink.se_predicted)), 3)


def on_screen(result):
    return " ".join(str(result).split())


def test_with_gains_relative_to_the_noise_only_the_snr_is_judged():
    as_saved = analyzed("milliwatts.npz", variables={"serving": ""})
    assert (mean_se(as_saved), as_saved.warnings) == (1.393, [])
    [warning] = analyzed(
        "milliwatts.npz", {"network.power_w": 0.1}, variables={"serving": ""}
    ).warnings
    assert "SNR is -23 dB" in warning and "100" not in warning


def test_a_matrix_of_zeros_and_ones_is_pointed_out_and_can_be_used():
    [warning] = analyzed("milliwatts.npz").warnings
    assert 'channel.variables.serving = "D"' in warning
    used = analyzed("milliwatts.npz", variables={"serving": "D"})
    listed = analyzed("milliwatts.npz", {"clusters.serving": [[0], [0], [1], [1]]})
    assert used.network.serving == [[0], [0], [1], [1]]
    assert (used.uplink, used.warnings) == (listed.uplink, listed.warnings)
    # Two APs of maximum ratio: SINR = 2 p γ / (Σ p β + 1), with γ = τ p β² / (τ p β + 1).
    sinr = 2 * 100 * (200 * 0.05**2 / 11) / (2 * 100 * 0.05 + 1)
    assert used.uplink.se_predicted == pytest.approx([0.99 * np.log2(1 + sinr)] * 2)


def test_one_sample_is_perfect_channel_knowledge():
    result = analyzed("snapshot.npz")
    [warning] = result.warnings
    assert "perfect channel knowledge, with no estimation error or pilot contamination" in warning
    assert mean_se(result) == 6.472 and "rank" not in warning


def test_a_bare_array_shows_the_order_assumed_and_another_that_fits(tmp_path):
    result = analyzed("users_first.npy")
    line = "assumed axes sample,ap,ue,antenna: 40 samples, 1 AP, 8 UEs, 16 antennas"
    assert line in on_screen(result) and line in report_html(result, [])
    [warning] = result.warnings
    assert "DeepMIMO" in warning and 'channel.axes.H = "ue,1,antenna,sample"' in warning
    (tmp_path / "result.json").write_text(result.to_json())
    assert line in on_screen(Result.load(tmp_path))


def test_five_of_forty_users(save_npz):
    ues = [0, 3, 4, 8, 9]
    result = analyzed("users_first.npy", axes={"H": "ue,1,antenna,sample"}, ues=ues)
    clean = save_npz(H=np.einsum("kmns->smkn", np.load(FIELD / "users_first.npy")[ues]))
    assert (result.uplink, result.warnings) == (analyzed(clean).uplink, [])
    assert "), axes ue,1,antenna,sample: 16 samples, 1 AP, 5 UEs, 8 antennas" in on_screen(result)


def test_decibels(save_npz):
    keys = {"variables": {"R": "gainOverNoisedB"}, "axes": {"R": "ap,ue"}}
    [warning] = analyzed("decibels.mat", **keys).warnings
    assert 'channel.units.R = "dB"' in warning
    result = analyzed("decibels.mat", **keys, units={"R": "dB"})
    clean = save_npz(R=10 ** (np.reshape([12, 3, 5, 20, 8, 9], (3, 2, 1, 1)) / 10))
    assert result.uplink.se_predicted == pytest.approx(analyzed(clean).uplink.se_predicted)
    assert result.warnings == analyzed("decibels.mat", **keys, units={"R": "linear"}).warnings == []


@pytest.mark.parametrize("name", ["R", "params.R", "R_cells"])
def test_structs_and_cells(name):
    assert mean_se(analyzed("nested.mat", variables={"R": name})) == 1.356


def test_a_survey_whose_gap_matters_only_if_it_is_chosen(save_npz):
    with scipy.io.netcdf_file(FIELD / "survey.nc", mmap=False) as file:
        stored = file.variables["h_re"][:] + 1j * file.variables["h_im"][:]
    clean = save_npz(H=stored[:, :3].swapaxes(1, 2)[..., None])
    result = analyzed("survey.nc", **SURVEY, ues=[0, 1, 2], noise_power_w=1e-6)
    assert result.uplink == analyzed(clean, noise_power_w=1e-6).uplink and mean_se(result) > 1
    with pytest.raises(InputError, match=r"NaN.*UE 11 .*channel\.ues"):
        analyzed("survey.nc", **SURVEY, ues=[0, 11])


def test_a_row_of_units():
    result = analyze(Scenario(network={"ap_positions": FIELD / "units_row.csv"}))
    assert result.network.ap_positions == [(10, 20), (300, 40), (150, 260)]


def test_a_scenario_from_windows():
    clean = Scenario(seed=3, network={"aps": 4}, channel={"fading": "rayleigh"})
    assert Scenario.load(FIELD / "windows.toml") == clean


@pytest.mark.parametrize("text", ["", "\n# seed = 3\n"])
def test_an_empty_scenario_runs_the_defaults_and_says_so(tmp_path, text):
    (tmp_path / "s.toml").write_text(text)
    assert Scenario.load(tmp_path / "s.toml") == Scenario()
    scenario = Scenario.load(tmp_path / "s.toml", small().model_dump(exclude_unset=True))
    [warning] = analyze(scenario).warnings
    assert "s.toml is empty" in warning
    assert make_grid(scenario, {}, 1, "analyze").warnings == [warning]


def test_the_names_in_a_file_stay_text(save_npz):
    name = "<b>[red]\x1b"
    result = analyzed(save_npz(**{name: np.ones((2, 2, 1, 1))}), variables={"R": name})
    assert "R from <b>[red]\\x1b" in str(result)
    assert "R from &lt;b&gt;[red]\\x1b" in report_html(result, [])
