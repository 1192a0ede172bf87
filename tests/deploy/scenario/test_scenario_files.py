"""Scenario files, `--set`, and what wins between a scenario and its channel file."""

import re
import shutil
import tomllib

import numpy as np
import pytest

from cellfree import InputError, Scenario, analyze
from deploy.scenario.explain import dotted_keys
from deploy.scenario.keys import Section
from deploy.scenario.reading import parse_settings
from deploy.scenario.sections import Fault
from deploy.scenario.template import scenario_template
from tests.support import FORMATS, REFERENCE, ROOT, small

TWO_PILOTS = REFERENCE / "rician_two_pilots.mat"


def from_file(**keys):
    return analyze(Scenario.load(None, {"channel.file": TWO_PILOTS} | keys))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
@pytest.mark.parametrize(
    "path",
    [
        '"données/new run.mat"',
        r'"données\new run.mat"',
        r'"données\\new run.mat"',
        r"'.\données\new run.mat'",
    ],
)
def test_saved_any_way_with_paths_relative_to_the_file(tmp_path, encoding, path):
    (tmp_path / "données").mkdir()
    shutil.copy(TWO_PILOTS, tmp_path / "données" / "new run.mat")
    (tmp_path / "s.toml").write_bytes(f"[channel]\r\nfile\xa0= {path}\r\n".encode(encoding))
    assert analyze(tmp_path / "s.toml").uplink == from_file().uplink


def test_a_code_page_is_trusted_only_where_a_file_proves_it(tmp_path):
    shutil.copy(TWO_PILOTS, tmp_path / "données.mat")
    (tmp_path / "s.toml").write_bytes('[channel]\nfile = "données.mat"'.encode("cp1252"))
    assert analyze(tmp_path / "s.toml").uplink == from_file().uplink
    (tmp_path / "s.toml").write_bytes('[channel]\nfile = "données.mat"'.encode("cp850"))
    with pytest.raises(InputError, match=r"s\.toml does not say which code page.*UTF-8"):
        Scenario.load(tmp_path / "s.toml")


def test_every_key_may_be_in_capitals_with_its_values_in_quotes(tmp_path):
    clean = re.sub(r"(?m)^# (?=\w+ = |\[\[)", "", scenario_template())
    has_case = re.compile(
        r"(variables|axes|units|extensions|threshold) =|.*\.(mat|csv|py:)|.*tcp://"
    )
    typed = [
        line
        if has_case.match(line)
        else re.sub(r"(?<=[ \[])(\d[\d.E+-]*)", r'"\1"', line.partition("  #")[0].upper())
        for line in clean.splitlines()
    ]
    assert {'SEED = "1"', "WRAP_AROUND = TRUE", "[[FAULTS]]"} <= set(map(str.strip, typed))
    (tmp_path / "clean.toml").write_text(clean)
    (tmp_path / "typed.toml").write_text("\n".join(typed))
    assert Scenario.load(tmp_path / "typed.toml") == Scenario.load(tmp_path / "clean.toml")


def test_letter_case_neither_hides_a_key_nor_changes_a_name(tmp_path):
    (tmp_path / "s.toml").write_text('[Network]\nAPs = 3\n[channel.Variables]\nR = "True"')
    settings = parse_settings(["network.Aps=5", "Channel.variables.H=7a"])
    scenario = Scenario.load(tmp_path / "s.toml", settings)
    assert (scenario.network.aps, scenario.channel.variables) == (5, {"R": "True", "H": "7a"})
    with pytest.raises(InputError, match="aps is set twice"):
        Scenario(network={"aps": 1, "APS": 2})
    with pytest.raises(InputError, match="'1,000' should be a whole number"):
        Scenario(run={"blocks": "1,000"})


def test_broken_toml_names_the_line(tmp_path):
    (tmp_path / "s.toml").write_text("[network]\npower_w = 0,2\n")
    with pytest.raises(InputError, match=r"s\.toml.*line 2.*power_w = 0,2"):
        Scenario.load(tmp_path / "s.toml")


def test_set_takes_toml_values_and_bare_words():
    settings = ["seed=3", "run.blocks=1e3", "processing.scheme=mr", "frame.pilots=[0, 0]"]
    scenario = Scenario.load(None, parse_settings(settings))
    assert (scenario.seed, scenario.run.blocks) == (3, 1000)
    assert (scenario.processing.scheme, scenario.frame.pilots) == ("mr", [0, 0])
    with pytest.raises(InputError, match="KEY=VALUE"):
        parse_settings(["seed"])
    with pytest.raises(InputError, match=r"faults: .* is taken as text\. .* valid TOML"):
        Scenario.load(None, parse_settings(["faults=[{ action = kill }]"]))


def test_the_template_is_the_default_and_shows_every_key_with_a_valid_value(tmp_path):
    (tmp_path / "s.toml").write_text(scenario_template())
    assert Scenario.load(tmp_path / "s.toml").model_dump() == Scenario().model_dump()
    keys = tomllib.loads(re.sub(r"(?m)^# (?=\w+ = |\[\[)", "", scenario_template()))
    Scenario(**keys)
    for dotted in dotted_keys(Scenario):
        table, _, name = dotted.rpartition(".")
        assert name in (keys[table] if table else keys)


def test_the_docs_name_every_key():
    reference = (ROOT / "docs" / "reference" / "scenario.md").read_text()
    assert [key for key in dotted_keys(Scenario) if f"`{key}`" not in reference] == []
    faults = (ROOT / "docs" / "how-to" / "faults.md").read_text()
    assert [key for key in Fault.model_fields if f"`{key}`" not in faults] == []


def test_the_docs_give_every_upper_limit():
    def maxima(schema):
        inner = [*schema.get("anyOf", []), *filter(None, [schema.get("items")])]
        own = {schema[word] for word in ("maximum", "le") if word in schema}
        return own.union(*map(maxima, inner))

    page = (ROOT / "docs" / "reference" / "scenario.md").read_text().partition("## Limits")[2]
    documented = {
        key: {float(most.replace(",", ""))}
        for keys, most in re.findall(r"(?m)^\| (`.*`) \| .* \| (\S+) \|$", page)
        for key in re.findall(r"`(.*?)`", keys)
    }
    declared = {
        f"{table}.{name}": maxima(schema)
        for table, section in Scenario()
        if isinstance(section, Section)
        for name, schema in section.model_json_schema()["properties"].items()
    }
    assert documented == {key: most for key, most in declared.items() if most}


def test_a_key_that_is_set_wins_over_the_file():
    filled = from_file().scenario
    assert (filled["network"]["aps"], filled["frame"]["tau_p"]) == (8, 2)
    assert filled["frame"]["pilots"] == [0, 1, 0, 1, 0, 1]
    assert from_file(**{"frame.tau_p": 1}).network.pilots == [0] * 6
    assert from_file(**{"network.power_w": 0.2}).scenario["network"]["power_w"] == 0.2
    longer = np.divide(
        from_file(**{"frame.tau_c": 400}).uplink.se_predicted, from_file().uplink.se_predicted
    )
    assert longer == pytest.approx((398 / 400) / (198 / 200))
    without_los = [
        from_file(**{"channel.fading": "rayleigh"}),
        from_file(**{"channel.variables.g_los": ""}),
    ]
    assert without_los[0].uplink == without_los[1].uplink != from_file().uplink


def test_an_estimator_file_gives_the_matrices_of_a_generated_network(tmp_path):
    np.savez(tmp_path / "a.npz", A=np.tile(np.eye(2) / np.sqrt(0.2), (4, 3, 1, 1)))
    custom = {"processing.estimator": "custom", "processing.estimator_file": tmp_path / "a.npz"}
    expected = analyze(small({"processing.estimator": "gls"})).uplink.se_predicted
    assert analyze(small(custom)).uplink.se_predicted == pytest.approx(expected)


def test_positions_set_the_size(tmp_path):
    (tmp_path / "aps.csv").write_text("X;Y\n10,5;20\n300;40\n")
    network = {"ap_positions": tmp_path / "aps.csv", "ue_positions": np.array([[1, 2]])}
    result = analyze(Scenario(network=network))
    assert result.network.ap_positions == [(10.5, 20), (300, 40)]
    assert result.network.ue_positions == [(1, 2)]


@pytest.mark.parametrize(
    "scenario",
    [
        Scenario(channel={"file": TWO_PILOTS}),
        small({"links": {"delay_s": 1e-5, "ap": [{"id": 1, "loss": 0.5}]}}),
    ],
)
def test_a_results_scenario_gives_that_result_again(scenario):
    first = analyze(scenario)
    again = analyze(Scenario(**first.scenario))
    assert (again.scenario, again.uplink) == (first.scenario, first.uplink)
    assert all(link["delay_s"] == 1e-5 for link in first.scenario["links"]["ap"])


def test_a_version_1_scenario_opens_whole():
    stored = tomllib.loads((FORMATS / "scenario-v1.toml").read_text())
    assert Scenario.load(FORMATS / "scenario-v1.toml").model_dump(exclude_unset=True) == stored
    assert len(analyze(FORMATS / "scenario-v1.toml").epochs) == 2


def test_set_adds_to_a_section_and_can_clear_a_key():
    settings = parse_settings(["links={loss=0.1}", "links.rate_bps=unset"])
    links = Scenario.load(FORMATS / "scenario-v1.toml", settings).links
    assert (links.loss, links.rate_bps, links.delay_s) == (0.1, None, 1e-5)
    assert parse_settings(["network.power_w=.5"]) == {"network.power_w": 0.5}
