"""Print every ratio from one run: python -m benchmarks [GROUP]..."""

import os
import platform
import sys
from collections.abc import Iterator

from benchmarks.rows import Row
from deploy.processes.environment import ONE_BLAS_THREAD


def paper() -> Iterator[Row]:
    from benchmarks.paper import fig1_cost

    cost = fig1_cost()
    detail = "{cpu_s:.0f} CPU s against {dense_s:.2f} s; {wall_s:.0f} s of wall time".format(**cost)
    yield Row("full fig1 / dense design at K=20", cost["dense_designs"], at_most=500, detail=detail)
    yield Row("full fig1: GiB", cost["peak_bytes"] / 2**30, at_most=2)


def main(names: list[str]) -> int:
    os.environ.update(ONE_BLAS_THREAD)  # Before NumPy loads.
    from benchmarks import agreement, bits, design, running, scaling, simulation, steering, tables

    groups = {
        group.__name__: group
        for group in (
            design.design,
            design.allocation,
            design.power_control,
            design.joint_downlink,
            design.large_analysis,
            running.throughput,
            running.fronthaul,
            running.topologies,
            running.coding,
            running.ageing,
            running.tradeoff,
            running.startup,
            running.memory,
            scaling.release,
            scaling.first_design,
            scaling.scale,
            scaling.thousand,
            scaling.curve,
            simulation.simulation,
            simulation.suite,
            steering.gym,
            steering.updates,
            bits.transform_coding,
            bits.thin_links,
            tables.tables,
            tables.power_and_phase,
            agreement.false_alarms,
            paper,
        )
    }
    if unknown := set(names) - set(groups):
        print(
            f"There is no group {unknown.pop()}. Choose from: {', '.join(groups)}.", file=sys.stderr
        )
        return 2
    print(f"{platform.platform()}, {os.cpu_count()} cores, Python {platform.python_version()}")
    missed = 0
    for name in names or groups:
        for row in groups[name]():
            print(row, flush=True)
            missed += not row.met
    return int(missed > 0)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
