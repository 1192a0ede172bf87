"""The longest files come first, so that the workers of `make test` end together."""

LONGEST_FIRST = [
    "tests/test_docs.py",
    "tests/deploy/emulator/test_faults.py",
    "tests/cellfree/testing/test_check_ap.py",
    "tests/deploy/emulator/test_outside_cpu.py",
    "tests/deploy/emulator/test_exits.py",
    "tests/release/test_programs.py",
    "tests/cellfree/testing/test_check_cpu.py",
    "tests/cellfree/exploring/test_explore.py",
    "tests/deploy/emulator/test_topologies.py",
    "tests/deploy/emulator/test_busy_machine.py",
    "tests/cellfree/cli/test_nodes_by_hand.py",
    "tests/deploy/scoring/test_agreement.py",
    "tests/cellfree/studies/test_dask.py",
    "tests/deploy/scoring/test_measured_se.py",
    "tests/cellfree/testing/test_pytest_plugin.py",
    "tests/deploy/dask/test_run_on_workers.py",
    "tests/release/test_figures.py",
    "tests/test_name_clashes.py",
    "tests/cpunode/test_state_machine.py",
    "tests/cellfree/paper/test_expected.py",
    "tests/radio/schemes/test_cascades.py",
    "tests/cellfree/output/test_wireshark.py",
    "tests/cellfree/paper/test_reproduce.py",
    "tests/cellfree/cli/test_inheritance.py",
    "tests/deploy/test_textbook.py",
    "tests/test_site.py",
    "tests/test_tutorial.py",
]


def pytest_configure(config):
    # Or xdist would put the files with the most tests first, and those are the quick ones.
    config.option.loadscopereorder = False


def pytest_collection_modifyitems(items):
    ranks = {file: rank for rank, file in enumerate(LONGEST_FIRST)}
    items.sort(key=lambda item: ranks.get(item.nodeid.partition("::")[0], len(ranks)))
