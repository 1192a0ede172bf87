"""A scheme that returns the wrong form or shape is refused, with the right one."""

import pytest

from cellfree import InputError, analyze
from tests.support import small

PLUGIN = """
from itertools import cycle
from cellfree import Equalizer, Scheme

turns = cycle({})

class Mixed(Scheme):
    def design(self, knowledge, serving):
        matrices, mean = knowledge.estimator, knowledge.statistics.mean
        return (None, Equalizer(matrices), Equalizer(matrices, mean))[next(turns)]
"""


@pytest.mark.parametrize("turns", [(0, 1), (1, 0), (1, 2), (2, 1), (0, 2)])
def test_mixed_forms_are_refused(tmp_path, turns):
    (tmp_path / "mixed.py").write_text(PLUGIN.format(turns))
    with pytest.raises(InputError, match=r"processing\.scheme: design\(\) must give one form"):
        analyze(small({"processing.scheme": f"{tmp_path / 'mixed.py'}:Mixed"}))


@pytest.mark.parametrize("designed_at", ["ap", "cpu"])
def test_combiners_of_the_wrong_shape_are_refused(tmp_path, designed_at):
    (tmp_path / "swapped.py").write_text(f"""
from cellfree import Equalizer, Scheme

class Swapped(Scheme):
    designed_at = "{designed_at}"

    def design(self, knowledge, serving):
        return Equalizer(knowledge.estimator)

    def combine(self, knowledge, equalizer, estimates):
        return estimates.channels.swapaxes(1, 2)
""")
    sizes = {"network.ues": 5, "network.antennas": 4}
    with pytest.raises(InputError, match=r"shape \(\d+, 4, 5\).*\(B, K, N\) = \(\d+, 5, 4\)"):
        analyze(small(sizes | {"processing.scheme": f"{tmp_path / 'swapped.py'}:Swapped"}))
