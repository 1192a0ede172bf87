"""A program that uses each public name of release 0.2.0. It prints what it found as JSON."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np

import cellfree
from cellfree import Result, Scenario, Testbed, analyze, read_capture, sweep, theory
from cellfree.testing import CpuUnderTest, ScriptedAp, ScriptedCpu

HERE = Path(__file__).parent
NETWORK = Scenario(
    network={"aps": 5, "antennas": 2, "ues": 3, "area_m": 300},
    run={"blocks": 40, "batch_blocks": 10, "lost_after_s": 120},
)
ON_A_TREE = NETWORK.updated(
    {
        "topology.parents": [5, 0, 5, 6, 3, -1, -1],
        "processing.scheme": "team_mmse",
        "fronthaul.format": "adaptive",
        "fronthaul.total_budget_bps": 6e9,
    }
)


def stepped_run():
    events, progress = [], []
    with Testbed(
        ON_A_TREE,
        out="result",
        keep_symbols=True,
        capture="run.cap",
        on_event=events.append,
        on_progress=lambda done, total: progress.append(total),
    ) as testbed:
        testbed.step(20)
        testbed.inject("kill", ap=4)
        lost = testbed.wait_for("ap_lost", ap=4)
        result = testbed.run()
        symbols = testbed.symbols("uplink")
        grants = testbed.messages("ul_grant", ap=5)
    return {
        "lost_ap": lost["ap"],
        "epochs": [epoch.aps for epoch in Result.load("result").epochs],
        "uplink_se": result.uplink.se_measured,
        "symbols": list(symbols.received.shape),
        "grants": len(grants),
        "captured": sum(record.type == "soft_estimates" for record in read_capture("run.cap")),
        "last_event": events[-1]["event"],
        "blocks_in_all": progress[-1],
    }


def plugins():
    keys = {
        "processing.scheme": f"{HERE}/own_scheme.py:WhitenedMaximumRatio",
        "uplink.power": f"{HERE}/own_power.py:least_power_for_a_target",
    }
    uplink = analyze(NETWORK.updated(keys)).directions()["uplink"]
    return {"se": uplink.se_predicted, "power_w": uplink.power_w}


def study():
    over = {"processing.scheme": ["mr", "obe"], "topology.shape": ["star", "tree"]}
    rows = sweep(NETWORK, over, layouts=2, jobs=1)
    return {
        "rows": [len(rows.summary), len(rows.points), len(rows.ues)],
        "se": [row["se_predicted"] for row in rows.ues],
    }


def closed_forms():
    model = theory.Model.from_scenario(NETWORK)
    sampled = theory.obe_from_samples(*theory.sample_draws(model, 500), model.p)
    matrices, estimator = theory.optimal_pair(model)
    rayleigh = replace(model, g_los=0 * model.g_los)
    rayleigh = replace(rayleigh, A=theory.optimal_estimator(rayleigh, matrices))
    return {
        "obe": theory.uplink_sinr(model, theory.obe(model)).tolist(),
        "from_samples": theory.uplink_sinr(model, sampled).tolist(),
        "pair": theory.uplink_sinr(replace(model, A=estimator), matrices).tolist(),
        "rayleigh": theory.uplink_sinr(rayleigh, matrices).tolist(),
    }


def stand_ins():
    extensions = {"csi_report": {"ue": "int", "h": "complex64"}}
    with (
        ScriptedCpu({"fronthaul.extensions": extensions}) as cpu,
        ScriptedAp(cpu.endpoint, extensions=extensions) as ap,
    ):
        ap.send("csi_report", ue=2, h=np.ones(3))
        reported_ue = cpu.expect("csi_report").ue
    with CpuUnderTest() as cpu, ScriptedAp(cpu.endpoint) as ap:
        ap.join()
        ap.accept_epoch()
        batch = cpu.order("uplink", range(8))
        ap.answer(ap.expect("ul_grant"), "soft_estimates", symbols=np.full((8, 5, 36), 2))
        fused = cpu.outcome(batch).fused
    return {"reported_ue": reported_ue, "fused": float(fused.real.mean())}


def errors():
    Path("not.cap").write_text("not a capture")
    attempts = {
        cellfree.InputError: lambda: Scenario(network={"aps": 0}),
        cellfree.RunError: lambda: Testbed(NETWORK).result(),
        cellfree.CaptureError: lambda: list(read_capture("not.cap")),
    }
    raised = []
    for kind, attempt in attempts.items():
        try:
            attempt()
        except kind:
            raised.append(kind.__name__)
    return raised


parts = (stepped_run, plugins, study, closed_forms, stand_ins, errors)
print(json.dumps({part.__name__: part() for part in parts}))
