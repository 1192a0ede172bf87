"""Uplink SE and set-up load against the time between redesigns, as in docs/coherence.md.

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
INTERVALS_MS = (0.1, 0.3, 1, 3, 10, 30, 100, 300)
BLOCKS_IN_A_MS, MOVES_IN_AN_INTERVAL = 100, 10


def one_interval(scheme, phase, speed_mps, interval_ms, seed):
    """Return the mean SE from one redesign to the next, and the set-up load in bit/s."""
    blocks = round(interval_ms * BLOCKS_IN_A_MS)
    moves = {"every_blocks": blocks // MOVES_IN_AN_INTERVAL, "redesign_blocks": blocks}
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
    """Return SE and load, each by scheme, phase, speed, interval and layout."""
    axes = SCHEMES, PHASES, SPEEDS_MPS, INTERVALS_MS, range(1, layouts + 1)
    with ProcessPoolExecutor() as pool:
        points = list(pool.map(one_interval, *zip(*product(*axes), strict=True)))
    return np.transpose(points).reshape(2, *map(len, axes))


def picture(se, load_bps):
    figure = Figure(figsize=(11, 3.7), layout="constrained")
    *panels, load = figure.subplots(1, 3)
    for row, scheme in enumerate(SCHEMES.values()):
        for column, phase in enumerate(PHASES.values()):
            look = {"color": f"C{row}", "linestyle": ["-", "--"][column], "marker": "."}
            for panel, curve in zip(panels, se[row, column].mean(axis=-1), strict=True):
                panel.plot(INTERVALS_MS, curve, label=f"{scheme}, {phase}", **look)
        load.loglog(INTERVALS_MS, load_bps[row, 0, 0, :, 0] / 1e9, color=f"C{row}", marker=".")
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
    print("ms between redesigns".ljust(40), *(f"{ms:7g}" for ms in INTERVALS_MS))
    cases = product(SCHEMES, PHASES, SPEEDS_MPS)
    for case, row in zip(cases, se.mean(axis=-1).reshape(-1, len(INTERVALS_MS)), strict=True):
        print("SE, {}, {}, {} m/s".format(*case).ljust(40), *(f"{value:7.2f}" for value in row))
    for scheme, row in zip(SCHEMES, load_bps[:, 0, 0, :, 0] / 1e9, strict=True):
        print(f"set-up Gbit/s, {scheme}".ljust(40), *(f"{value:7.3g}" for value in row))
    picture(se, load_bps).savefig(out, dpi=110)


if __name__ == "__main__":
    if len(sys.argv) not in (2, 3):
        sys.exit(__doc__)
    main(*sys.argv[1:])
