"""How many trial blocks correct a prediction where relays round again. See radio/trials."""

import math

from deploy.analysis.network import Network
from radio.phy.frame import Direction
from radio.trials.trial import rounds_again

_SYMBOLS_FOR_A_DRAW = 8
"""A trial block has a whole row of symbols for each UE, and so stands for several draws."""
_MOST_DRAWS_FOR_A_BLOCK = 25
"""However long its rows are, a block shows only one draw of the fading."""
_FEWEST_BLOCKS = 4


def trial_blocks(network: Network, direction: Direction) -> int:
    """Return how many trial blocks correct a direction's prediction, or 0 if none do."""
    is_modelled = network.payloads.codec(direction).assumes_gaussian
    if network.topology.is_star or not (
        rounds_again(network.designer.scheme, direction) and is_modelled
    ):
        return 0
    draws_each = math.ceil(network.interface.frame.symbols(direction) / _SYMBOLS_FOR_A_DRAW)
    blocks = network.evaluation_draws.count / min(draws_each, _MOST_DRAWS_FOR_A_BLOCK)
    return max(_FEWEST_BLOCKS, math.ceil(blocks))
