"""A simulated testbed with its insides open to the explorer."""

from collections.abc import Callable
from pathlib import Path

from cellfree.testbed import Testbed
from deploy.emulator import faults
from deploy.emulator.driver import Driver
from deploy.scenario.model import Scenario
from deploy.scenario.sections import Fault
from deploy.scoring.scorer import ScoredBatch
from deploy.simulation.backend import SimulatedBackend
from deploy.simulation.starter import SimulatedNode
from protocol.emulator import WireFault

_WINDOW = 3


class WatchedRun(Testbed):
    """`on_scored` gets each batch as it is scored.

    With an odd `run.schedule_seed`, the nodes use the flow-control window of a large network.
    """

    def __init__(
        self, scenario: Scenario, on_scored: Callable[[ScoredBatch], None], capture: Path | bool
    ) -> None:
        super().__init__(scenario, capture=capture)
        backend = self._startup.backend
        assert isinstance(backend, SimulatedBackend)
        self.backend = backend
        self.network = self._network
        self._scorer.on_scored = on_scored
        if scenario.run.schedule_seed % 2:
            self._startup.window = _WINDOW

    @property
    def driver(self) -> Driver:
        assert self._driver is not None
        return self._driver

    @property
    def now(self) -> float:
        return self.backend.system.now()

    @property
    def living_nodes(self) -> dict[int, SimulatedNode]:
        """The APs and hubs that run, by id."""
        started = self.backend.starter.nodes
        latest = {ap: started[process.number] for ap, process in self.driver.nodes.aps.items()}
        return {ap: node for ap, node in latest.items() if node.status is None}

    @property
    def cpu(self) -> SimulatedNode:
        """The CPU that was started last."""
        assert self.driver.nodes.cpu is not None
        return self.backend.starter.nodes[self.driver.nodes.cpu.number]

    def run_blocks(self) -> None:
        """Run all blocks, and make no result of them."""
        self._advance(self.scenario.run.blocks)

    def stop_faults(self) -> None:
        """Call off the faults to come, and undo all that last, except that the dead stay dead."""
        driver = self.driver
        self._schedule.clear()
        for ap in sorted(driver.nodes.frozen):
            faults.strike(Fault(action="thaw", ap=ap), driver)
        driver.nodes.cut_off.clear()
        driver.port.apply(WireFault(action="lift"))
