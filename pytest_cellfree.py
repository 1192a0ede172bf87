"""The `testbed` and `make_testbed` fixtures. docs/how-to/testing.md teaches them.

pytest loads this in every run, so it imports nothing heavy until a fixture is used. It stands
outside our packages, whose names a project may use for modules of its own.
"""

from collections.abc import Callable, Generator, Iterator, Mapping
from contextlib import ExitStack
from typing import TYPE_CHECKING, Any

import pytest

from _cellfree_names import NameClashError, import_public

if TYPE_CHECKING:
    from cellfree.testbed import Testbed

SMALL_NETWORK = {
    "network.aps": 4,
    "network.antennas": 2,
    "network.ues": 3,
    "network.area_m": 300,
    "run.blocks": 200,
    "run.batch_blocks": 10,
    "run.heartbeat_s": 0.1,
    "run.stall_timeout_s": 60,
}
JOIN_TIMEOUT_S = 30
"""A command waits ten minutes for someone to start a node. A test has started it, or has failed."""
_TESTBEDS = pytest.StashKey[list["Testbed"]]()
_LAST_EVENTS = 40


def pytest_configure(config: pytest.Config) -> None:
    config.addinivalue_line(
        "markers", "cellfree(scenario, **options): the scenario of the cellfree-testbed fixture"
    )


@pytest.fixture
def make_testbed(request: pytest.FixtureRequest) -> Iterator[Callable[..., "Testbed"]]:
    """A function that starts a cellfree testbed. Every one is ended after the test.

    It takes a Scenario, the path of one, or dotted keys to set on a small network, and then
    the options of `Testbed`. Message headers are captured unless told otherwise.
    """
    try:
        cellfree = import_public()
    except NameClashError as error:
        raise pytest.fail.Exception(str(error), pytrace=False) from None
    from deploy.scenario.model import as_scenario

    testbeds = request.node.stash.setdefault(_TESTBEDS, [])
    with ExitStack() as cleanup:

        def start(scenario: Any = None, **options: Any) -> "Testbed":
            if scenario is None or isinstance(scenario, Mapping):
                scenario = cellfree.Scenario.load(None, SMALL_NETWORK | dict(scenario or {}))
            scenario = as_scenario(scenario)
            run = scenario.run
            if (run.external_aps or run.external_cpu) and run.join_timeout_s is None:
                scenario = scenario.updated({"run.join_timeout_s": JOIN_TIMEOUT_S})
            options.setdefault("capture", True)
            testbeds.append(cellfree.Testbed(scenario, **options))
            running: Testbed = cleanup.enter_context(testbeds[-1])
            return running

        yield start


@pytest.fixture
def testbed(request: pytest.FixtureRequest, make_testbed: Callable[..., "Testbed"]) -> "Testbed":
    """A running cellfree testbed of 4 APs, or the one that `@pytest.mark.cellfree` describes."""
    marker = request.node.get_closest_marker("cellfree")
    return make_testbed(*marker.args, **marker.kwargs) if marker else make_testbed()


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(
    item: pytest.Item,
) -> Generator[None, pytest.TestReport, pytest.TestReport]:
    report = yield
    if report.failed:
        for testbed in item.stash.get(_TESTBEDS, []):
            events = "\n".join(map(str, testbed.events[-_LAST_EVENTS:]))
            report.sections.append(("cellfree events", events))
            report.sections += [(f"cellfree log {n}", text) for n, text in testbed.logs().items()]
    if report.when == "teardown" and _TESTBEDS in item.stash:
        del item.stash[_TESTBEDS]  # pytest keeps every item, and kept symbols can be large.
    return report
