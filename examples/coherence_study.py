"""Uplink SE and set-up load against the time between redesigns.

It draws the figure of docs/explanation/coherence.md.

python examples/coherence_study.py OUT.png [LAYOUTS]
"""

import sys
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from cellfree import Scenario, analyze

SCHEMES = {"obe": "OBE", "lmmse": "LMMSE with LSFD", "team_mmse": "team MMSE"}
PHASES = {"geometric": "phase tracked", "unknown": "no phase assumed"}
SPEEDS_MPS = (1.5, 15)
WALKS_MM = (1.5, 4.5, 15, 30, 45, 75, 150)  # between redesigns: up to a wavelength
LONGEST_STEP_MM = 3
FEWEST_STEPS = 10
BLOCKS_IN_A_MS = 100


def one_interval(scheme, phase, speed_mps, walk_mm, seed):
    """Return the mean SE from one redesign to the next, and the set-up load in bit/s."""
    blocks = round(walk_mm / speed_mps * BLOCKS_IN_A_MS)
    steps = max(FEWEST_STEPS, round(walk_mm / LONGEST_STEP_MM))
    moves = {"every_blocks": blocks // steps, "redesign_blocks": blocks}
    scenario = Scenario(
        seed=seed,
        channel={"los_phase": phase},
        processing={"scheme": scheme, "evaluation_draws": 400},
        mobility={"speed_mps": speed_mps, **moves},
        run={"direction": "uplink", "blocks": blocks},
    )
    result = analyze(scenario)
    return np.mean(result.uplink.se_predicted), result.fronthaul.uplink.setup_bps


def study(layouts):
    """Return SE and load, each by scheme, phase, speed, walk and layout."""
    axes = SCHEMES, PHASES, SPEEDS_MPS, WALKS_MM, range(1, layouts + 1)
    with ProcessPoolExecutor() as pool:
        points = list(pool.map(one_interval, *zip(*product(*axes), strict=True)))
    return np.transpose(points).reshape(2, *map(len, axes))


def intervals():
    """Return the time between redesigns in ms, by speed and walk."""
    return np.divide(WALKS_MM, np.array(SPEEDS_MPS)[:, None])


def picture(se, load_bps):
    figure = Figure(figsize=(11, 3.7), layout="constrained")
    intervals_ms = intervals()
    *panels, load = figure.subplots(1, 3)
    for row, scheme in enumerate(SCHEMES.values()):
        for (column, phase), speed in product(enumerate(PHASES.values()), range(len(panels))):
            look = {"color": f"C{row}", "linestyle": ["-", "--"][column], "marker": "."}
            curve = se[row, column, speed].mean(axis=-1)
            panels[speed].plot(intervals_ms[speed], curve, label=f"{scheme}, {phase}", **look)
        load.loglog(intervals_ms.T, load_bps[row, 0, :, :, 0].T / 1e9, color=f"C{row}", marker=".")
    for panel, speed_mps in zip(panels, SPEEDS_MPS, strict=True):
        panel.set(title=f"{speed_mps} m/s", ylabel="Mean uplink SE, bit/s/Hz")
        panel.set_ylim(0, 1.05 * se.mean(axis=-1).max())
    load.set(title="Either speed, either phase", ylabel="Set-up load, Gbit/s")
    for panel in (*panels, load):
        panel.set(xscale="log", xlabel="Time between redesigns, ms")
        panel.xaxis.set_major_formatter("{x:g}")
        panel.grid(alpha=0.3)
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    return figure


def main(out, layouts=6):
    if Path(out).exists():
        sys.exit(f"{out} exists. Remove it, or name another file.")
    se, load_bps = study(int(layouts))
    for speed, speed_mps in enumerate(SPEEDS_MPS):
        rows = {f"ms between redesigns at {speed_mps} m/s": intervals()[speed]}
        for row, scheme in enumerate(SCHEMES):
            for column, phase in enumerate(PHASES):
                rows[f"SE, {scheme}, {phase}"] = se[row, column, speed].mean(axis=-1)
            rows[f"set-up Gbit/s, {scheme}"] = load_bps[row, 0, speed, :, 0] / 1e9
        for name, values in rows.items():
            print(name.ljust(34), *(f"{value:8.3g}" for value in values))
    picture(se, load_bps).savefig(out, dpi=110)


if __name__ == "__main__":
    if len(sys.argv) not in (2, 3):
        sys.exit(__doc__)
    main(*sys.argv[1:])
