"""The fixtures `testbed`, `make_testbed` and `make_module_testbed`.

docs/how-to/testing.md teaches them.

pytest loads this in every run, so it imports nothing heavy until a fixture is used. It stands
outside our packages, whose names a project may use for modules of its own.
"""

from collections.abc import Callable, Generator, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING, Any

import pytest

from _cellfree_names import NameClashError, import_public

if TYPE_CHECKING:
    from cellfree.testbed import Testbed
    from deploy.scenario.model import Scenario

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
_BACKENDS = ("processes", "simulated")
_OPTIONS_FOR_REAL_SOCKETS = ("commands", "key", "allow", "scheduler")


def pytest_addoption(parser: pytest.Parser) -> None:
    parser.getgroup("cellfree").addoption(
        "--cellfree-backend",
        choices=_BACKENDS,
        help="the backend of each testbed that names none, and needs no real socket",
    )


def pytest_configure(config: pytest.Config) -> None:
    config.addinivalue_line(
        "markers",
        "cellfree(scenario, backend=..., **options): the scenario of the testbed fixture, and the "
        "backend of all the test's testbeds",
    )


@pytest.fixture
def make_testbed(request: pytest.FixtureRequest) -> Iterator[Callable[..., "Testbed"]]:
    """A function that starts a cellfree testbed. Every one is ended after the test.

    It takes a Scenario, the path of one, or dotted keys to set on a small network, and then
    `backend` and the options of `Testbed`. Message headers are captured unless told otherwise.
    """
    with _testbeds_of(request) as start:
        yield start


@pytest.fixture(scope="module")
def make_module_testbed(request: pytest.FixtureRequest) -> Iterator[Callable[..., "Testbed"]]:
    """As `make_testbed`, for fixtures of class or module scope. Testbeds end with the module."""
    with _testbeds_of(request) as start:
        yield start


@pytest.fixture
def testbed(request: pytest.FixtureRequest, make_testbed: Callable[..., "Testbed"]) -> "Testbed":
    """A running cellfree testbed of 4 APs, or the one that `@pytest.mark.cellfree` describes."""
    marker = request.node.get_closest_marker("cellfree")
    return make_testbed(*marker.args, **marker.kwargs) if marker else make_testbed()


@contextmanager
def _testbeds_of(request: pytest.FixtureRequest) -> Iterator[Callable[..., "Testbed"]]:
    try:
        cellfree = import_public()
    except NameClashError as error:
        raise pytest.fail.Exception(str(error), pytrace=False) from None
    from deploy.scenario.model import as_scenario

    testbeds = request.node.stash.setdefault(_TESTBEDS, [])
    with ExitStack() as cleanup:
        cleanup.callback(testbeds.clear)  # pytest keeps every item, and kept symbols can be large.

        def start(scenario: Any = None, *, backend: str | None = None, **options: Any) -> "Testbed":
            if scenario is None or isinstance(scenario, Mapping):
                scenario = cellfree.Scenario.load(None, SMALL_NETWORK | dict(scenario or {}))
            scenario = as_scenario(scenario)
            run = scenario.run
            if (run.external_aps or run.external_cpu) and run.join_timeout_s is None:
                scenario = scenario.updated({"run.join_timeout_s": JOIN_TIMEOUT_S})
            if backend := backend or _default_backend(request, scenario, options):
                scenario = scenario.updated({"run.backend": backend})
            options.setdefault("capture", True)
            testbeds.append(cellfree.Testbed(scenario, **options))
            running: Testbed = cleanup.enter_context(testbeds[-1])
            return running

        yield start


def _default_backend(
    request: pytest.FixtureRequest, scenario: "Scenario", options: Mapping[str, Any]
) -> str | None:
    """Return the nearest marker's backend, or else the suite's, unless the scenario has its own."""
    from deploy.scenario.combinations import keys_for_real_sockets

    if "backend" in scenario.run.model_fields_set:
        return None
    for marker in request.node.iter_markers("cellfree"):
        if "backend" in marker.kwargs:
            return str(marker.kwargs["backend"])
    if keys_for_real_sockets(scenario) or any(map(options.get, _OPTIONS_FOR_REAL_SOCKETS)):
        return None
    backend: str | None = request.config.getoption("--cellfree-backend")
    return backend


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(
    item: pytest.Item,
) -> Generator[None, pytest.TestReport, pytest.TestReport]:
    report = yield
    if report.failed:
        for testbed in (t for node in item.listchain() for t in node.stash.get(_TESTBEDS, [])):
            events = "\n".join(map(str, testbed.events[-_LAST_EVENTS:]))
            report.sections.append(("cellfree events", events))
            report.sections += [(f"cellfree log {n}", text) for n, text in testbed.logs().items()]
    return report
