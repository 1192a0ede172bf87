"""The cost of a step of the Gymnasium environment, and of an update of a running network."""

from collections.abc import Callable, Iterator
from functools import partial
from statistics import median

from benchmarks.design import default_design
from benchmarks.rows import Alternating, Row, call_times_s
from cellfree import Scenario, Testbed

_STEPS = 40


def _median_s(work: Callable[[], object]) -> float:
    return median(call_times_s(work, _STEPS))


def _step_s(scenario: Scenario, control: str) -> float:
    from cellfree.gym import CellFreeEnv

    env = CellFreeEnv(scenario, control)
    env.reset(seed=1)
    env.action_space.seed(1)
    actions = [env.action_space.sample() for _ in range(_STEPS)]
    if control == "sleep":  # With half of the APs asleep, the design would cost only half.
        for action in actions:
            action[4:] = 0
    return _median_s(lambda: env.step(actions.pop()))


def gym() -> Iterator[Row]:
    scenarios = {"still": Scenario(), "moving": Scenario(mobility={"every_blocks": 100})}
    cases = {
        f"{control}, {ues} UEs": partial(_step_s, scenario, control)
        for control in ("uplink_power", "downlink_power", "clusters", "sleep")
        for ues, scenario in scenarios.items()
    }
    times = Alternating({"design": partial(_median_s, default_design()), **cases}, rounds=7)
    for case in cases:
        detail = f"{1e3 * times[case]:.2f} ms against {1e3 * times['design']:.2f} ms"
        yield Row(
            f"step / OBE design: {case}", times.ratio(case, "design"), at_most=5, detail=detail
        )


def updates() -> Iterator[Row]:
    with Testbed() as testbed:
        places = testbed.step(1).network.ue_positions
        measures = {
            "100 blocks": partial(testbed.step, 100),
            "powers": partial(testbed.update, {"uplink.power": [0.1] * 10}),
            "positions": partial(testbed.update, {"network.ue_positions": places}),
        }
        times = Alternating({name: partial(_median_s, work) for name, work in measures.items()}, 1)
    for name in ("powers", "positions"):
        detail = f"{1e3 * times[name]:.0f} ms against {1e3 * times['100 blocks']:.0f} ms"
        yield Row(
            f"update of {name} / step of 100 blocks", times.ratio(name, "100 blocks"), detail=detail
        )
