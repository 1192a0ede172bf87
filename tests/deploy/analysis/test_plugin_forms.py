"""A local scheme whose APs disagree on the form of their equalizers cannot be predicted."""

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
