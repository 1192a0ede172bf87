"""One layout's network, whose steps are either predicted or run on a testbed."""

from collections.abc import Collection
from typing import Any, Protocol

from cellfree.result import Result
from cellfree.testbed import Testbed
from deploy.analysis.network import Network, build_network
from deploy.analysis.plan import Plan, first_plan
from deploy.analysis.updates import dotted_changes, updated_network
from deploy.scenario.model import Scenario
from deploy.scoring.predicted_result import predicted_result


class Episode(Protocol):
    """A network that can be steered and stepped. The calls are those of `Testbed`."""

    @property
    def network(self) -> Network:
        """The network, with every update so far."""

    @property
    def block(self) -> int:
        """The next block."""

    @property
    def present(self) -> Collection[int]:
        """The APs and hubs that are not lost."""

    def update(self, keys: dict[str, Any]) -> None:
        """Set these dotted keys."""

    def step(self, blocks: int) -> Result:
        """Return the result of the next blocks."""

    def close(self) -> None:
        """End whatever runs."""


class PredictedEpisode:
    """Works each step out as `analyze` does."""

    def __init__(self, scenario: Scenario) -> None:
        self.network = build_network(scenario)
        self.block = 0
        self.present = range(self.network.nodes)
        self._next_plan: Plan | None = None

    def update(self, keys: dict[str, Any]) -> None:
        network = updated_network(self.network, dotted_changes(keys))
        self._next_plan = first_plan(network, self.block)
        self.network = network

    def step(self, blocks: int) -> Result:
        plan = self._next_plan or first_plan(self.network, self.block)
        self._next_plan = None
        result = predicted_result(plan, range(self.block, self.block + blocks))
        self.block += blocks
        return Result(**vars(result))

    def close(self) -> None:
        """Nothing runs."""


class MeasuredEpisode(Testbed):
    """A testbed that runs from the moment that it is made."""

    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario)
        self.__enter__()

    @property
    def network(self) -> Network:
        return self._network

    @property
    def present(self) -> Collection[int]:
        return self._network.topology.repaired(self._serving().port.joined)

    def close(self) -> None:
        self.__exit__(None, None, None)
