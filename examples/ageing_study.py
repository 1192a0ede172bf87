"""Downlink SE against the UEs' speed and against the fronthaul's round trip.

It draws the figure of docs/explanation/ageing.md, and checks some of its points on a testbed.

python examples/ageing_study.py OUT.png [LAYOUTS]

The design does not depend on the speed or on τ_c, so a use's SE depends only on how far the UEs
have moved since the pilots. One prediction of a long block thus gives every point of a layout.
"""

import os
import sys
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # Each core has a process of its own.

import numpy as np
from matplotlib.figure import Figure
from scipy.stats import t as student

from cellfree import Scenario, Testbed, analyze

CENTRALIZED = "centralized_mmse"
SCHEMES = {
    "obe": "OBE",
    "lmmse": "LMMSE",
    "team_mmse": "team MMSE",
    CENTRALIZED: "centralized MMSE",
}
DISTRIBUTED = [scheme for scheme in SCHEMES if scheme != CENTRALIZED]
CHANNELS = {
    "Rayleigh": {"channel.fading": "rayleigh"},
    "Rician, fixed phase": {},
    "Rician, geometric phase": {"channel.los_phase": "geometric"},
    "Rician, unknown phase": {"channel.los_phase": "unknown"},
}
TAU_P = 5
TAU_CS = (25, 50, 100, 200, 400)
SPEEDS_MPS = (1.5, 5, 10, 15, 22, 30, 45, 60)
ROUND_TRIPS_S = np.array([0, 0.1, 0.2, 0.35, 0.5, 0.75, 1, 1.5, 2, 3]) / 1e3
SPEED_MPS = 15  # for the curves against the round trip
ROUND_TRIP_S = 0.5e-3  # for the curves against speed
WAVELENGTH_M = 299_792_458 / 2e9
USE_S = 5e-6
LONG_BLOCK_USES = 2010  # At SPEED_MPS they cover a wavelength, which is as far as any point goes.
CHECKS = [
    ("obe", "Rayleigh", 30, 0, 100),
    ("lmmse", "Rician, unknown phase", 15, 0, 100),
    ("team_mmse", "Rician, geometric phase", 60, 0, 25),
    (CENTRALIZED, "Rayleigh", 15, 0.5e-3, 100),
    (CENTRALIZED, "Rician, fixed phase", 30, 1e-3, 200),
]


def scenario(scheme, channel, seed, speed_mps, round_trip_s, tau_c):
    keys = {
        "seed": seed,
        "processing.scheme": scheme,
        "channel.doppler_hz": speed_mps / WAVELENGTH_M,
        "frame": {"tau_c": tau_c, "tau_p": TAU_P},
        "links.delay_s": round_trip_s / 2,
        "downlink.power": "duality",
        "run.direction": "downlink",
    }
    return Scenario.load(None, keys | CHANNELS[channel])


def long_block(scheme, channel, seed):
    """Return the UEs' mean SE at each use of a long block."""
    long = scenario(scheme, channel, seed, SPEED_MPS, 0, TAU_P + LONG_BLOCK_USES)
    return analyze(long).downlink.se_by_use


def long_blocks(layouts):
    """Return them for each scheme and channel, as arrays by layout and use."""
    points = list(product(SCHEMES, CHANNELS, range(1, layouts + 1)))
    with ProcessPoolExecutor() as pool:
        curves = np.array(list(pool.map(long_block, *zip(*points, strict=True))))
    each_case = curves.reshape(-1, layouts, LONG_BLOCK_USES)
    return dict(zip(product(SCHEMES, CHANNELS), each_case, strict=True))


def block_se(curves, speed_mps, wait_s, tau_c):
    """Return each layout's SE, from the uses of its long block at which the UEs have got as far."""
    uses = (wait_s / USE_S + np.arange(1, tau_c - TAU_P + 1)) * speed_mps / SPEED_MPS
    known = np.arange(1, LONG_BLOCK_USES + 1)
    return np.array([np.interp(uses, known, curve).sum() / tau_c for curve in curves])


def best_tau_c(curves, speed_mps, wait_s=0):
    """Return the τ_c that is best on average over the layouts."""
    return max(TAU_CS, key=lambda tau_c: block_se(curves, speed_mps, wait_s, tau_c).mean())


def best_se(curves, speed_mps, wait_s=0):
    """Return each layout's SE at that τ_c."""
    return block_se(curves, speed_mps, wait_s, best_tau_c(curves, speed_mps, wait_s))


def mean_and_margin(values):
    """Return the mean over the layouts, which are the last axis, and its 95% margin."""
    layouts = np.shape(values)[-1]
    error = np.std(values, axis=-1, ddof=1) / np.sqrt(layouts)
    return np.mean(values, axis=-1), student.ppf(0.975, layouts - 1) * error


def overtaking_ms(centralized, distributed, speed_mps):
    """Say from which round trip on a distributed scheme leads, with a 95% interval.

    The interval runs from where its lead may be above 0 to where it must be.
    """
    waits_s = np.linspace(0, 0.5, 501) * WAVELENGTH_M / speed_mps
    own = best_se(distributed, speed_mps)
    lead, margin = mean_and_margin([own - best_se(centralized, speed_mps, w) for w in waits_s])
    first, middle, last = (
        f"{1e3 * waits_s[ahead.argmax()]:.2f}" if ahead.any() else f"over {1e3 * waits_s[-1]:.0f}"
        for ahead in (lead + margin > 0, lead > 0, lead - margin > 0)
    )
    return f"{middle} ({first} to {last})"


def print_tables(curves):
    for channel in CHANNELS:
        centralized = curves[CENTRALIZED, channel]
        print(f"\n{channel}: SE in bit/s/Hz at", *SPEEDS_MPS, "m/s")
        rows = {name: (curves[scheme, channel], 0) for scheme, name in SCHEMES.items()}
        rows[f"the same, {1e3 * ROUND_TRIP_S:g} ms away"] = centralized, ROUND_TRIP_S
        se = {
            name: np.array([best_se(own, speed, wait_s) for speed in SPEEDS_MPS])
            for name, (own, wait_s) in rows.items()
        }
        se["OBE less LMMSE"] = se["OBE"] - se["LMMSE"]
        se["OBE less team MMSE"] = se["OBE"] - se["team MMSE"]
        for name, values in se.items():
            cells = zip(*mean_and_margin(values), strict=True)
            print(f"  {name:22}", *(f"{mean:5.2f} ± {margin:.2f}" for mean, margin in cells))
        print("  The best τ_c at those speeds:")
        for name, (own, wait_s) in rows.items():
            print(f"    {name:22}", *(f"{best_tau_c(own, v, wait_s):4}" for v in SPEEDS_MPS))
        for speed in SPEED_MPS, 2 * SPEED_MPS:
            print(f"  Round trip in ms from which a scheme leads centralized MMSE at {speed} m/s:")
            for scheme in DISTRIBUTED:
                when = overtaking_ms(centralized, curves[scheme, channel], speed)
                print(f"    {SCHEMES[scheme]:20} {when}")


def print_checks(curves):
    print("\nOn layout 1: the study, and a testbed with a bound on its standard error")
    for scheme, channel, *point in CHECKS:
        with Testbed(scenario(scheme, channel, 1, *point)) as testbed:
            run = testbed.run().downlink
        speed_mps, round_trip_s, tau_c = point
        print(
            f"  {scheme}, {channel}, {speed_mps} m/s, {1e3 * round_trip_s:g} ms, τ_c = {tau_c}:",
            f"{block_se(curves[scheme, channel], *point)[0]:.3f} and",
            f"{np.mean(run.se_measured):.3f} ± {np.mean(run.se_error):.3f}",
        )


def draw(panel, xs, values, **look):
    mean, margin = mean_and_margin(values)
    panel.plot(xs, mean, **look)
    panel.fill_between(xs, mean - margin, mean + margin, color=look["color"], alpha=0.13, lw=0)


def picture(curves):
    figure = Figure(figsize=(12, 6.4), layout="constrained")
    by_speed, by_trip = figure.subplots(2, len(CHANNELS), sharey="col")
    for channel, top, bottom in zip(CHANNELS, by_speed, by_trip, strict=True):
        for index, (scheme, name) in enumerate(SCHEMES.items()):
            own = curves[scheme, channel]
            color = f"C{index}"
            draw(top, SPEEDS_MPS, [best_se(own, v) for v in SPEEDS_MPS], color=color, label=name)
            waits_s = ROUND_TRIPS_S * (scheme == CENTRALIZED)
            se = [best_se(own, SPEED_MPS, wait_s) for wait_s in waits_s]
            draw(bottom, 1e3 * ROUND_TRIPS_S, se, color=color)
        se = [best_se(curves[CENTRALIZED, channel], v, ROUND_TRIP_S) for v in SPEEDS_MPS]
        label = f"centralized MMSE, with a round trip of {1e3 * ROUND_TRIP_S:g} ms"
        draw(top, SPEEDS_MPS, se, color=color, linestyle="--", label=label)
        top.set(title=channel, xlabel="Speed, m/s")
        bottom.set(xlabel=f"Round trip at {SPEED_MPS} m/s, ms", ylim=(0, None))
    for panel in (*by_speed, *by_trip):
        panel.grid(alpha=0.3)
    figure.supylabel("Mean downlink SE with its 95% interval, bit/s/Hz", fontsize="medium")
    figure.legend(*by_speed[0].get_legend_handles_labels(), loc="outside lower center", ncols=5)
    return figure


def main(out, layouts="20"):
    if Path(out).exists():
        sys.exit(f"{out} exists. Remove it, or name another file.")
    if Path(out).suffix not in (".png", ".svg", ".pdf") or not Path(out).parent.is_dir():
        sys.exit(f"{out} must be a .png, .svg or .pdf file in a folder that exists.")
    if not layouts.isdecimal() or int(layouts) < 2:
        sys.exit("LAYOUTS must be 2 or more, since the intervals come from their spread.")
    curves = long_blocks(int(layouts))
    picture(curves).savefig(out, dpi=110)
    print_tables(curves)
    print_checks(curves)


if __name__ == "__main__":
    if len(sys.argv) not in (2, 3) or sys.argv[1].startswith("-"):
        sys.exit(__doc__)
    main(*sys.argv[1:])
