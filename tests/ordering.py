"""The longest files come first, so that the workers of `make test` end together."""

LONGEST_FIRST = [
    "tests/test_docs.py",
    "tests/cellfree/testing/test_check_ap.py",
    "tests/cellfree/testing/test_check_cpu.py",
    "tests/deploy/emulator/test_outside_cpu.py",
    "tests/deploy/scoring/test_measured_se.py",
    "tests/deploy/scoring/test_agreement.py",
    "tests/deploy/dask/test_run_on_workers.py",
    "tests/deploy/emulator/test_busy_machine.py",
    "tests/deploy/emulator/test_exits.py",
    "tests/deploy/emulator/test_faults.py",
    "tests/deploy/emulator/test_topologies.py",
    "tests/cellfree/studies/test_dask.py",
    "tests/test_name_clashes.py",
    "tests/release/test_programs.py",
    "tests/release/test_figures.py",
    "tests/cellfree/paper/test_reproduce.py",
    "tests/cellfree/paper/test_expected.py",
    "tests/deploy/test_textbook.py",
    "tests/cellfree/cli/test_nodes_by_hand.py",
    "tests/deploy/emulator/test_outside_cpu_options.py",
    "tests/cellfree/testing/test_pytest_plugin.py",
    "tests/cellfree/cli/test_inheritance.py",
    "tests/cpunode/test_state_machine.py",
    "tests/test_site.py",
    "tests/test_tutorial.py",
]


def pytest_configure(config):
    # Or xdist would put the files with the most tests first, and those are the quick ones.
    config.option.loadscopereorder = False


def pytest_collection_modifyitems(items):
    ranks = {file: rank for rank, file in enumerate(LONGEST_FIRST)}
    items.sort(key=lambda item: ranks.get(item.nodeid.partition("::")[0], len(ranks)))
