"""What the schemes of one family share: where they are designed, and what their links carry.

base.py          `Scheme`: the two steps, `design` and `combine`, that a user overrides
network.py       `NetworkScheme`: all that the nodes ask of a scheme. The next four extend it.
local.py         each AP designs alone, as in lmmse
joint.py         the CPU designs, and the APs apply, as in obe
centralized.py   the CPU combines raw samples, as in centralized_mmse
cascade.py       each node refines an estimate of all symbols, as in team_mmse
training.py      the Monte Carlo averages from which a cascade is designed
*_sums.py        the predicted SINR. `added_sums.py` serves the local and the joint family.
"""
