"""What `obe.py` and `affine.py` share, and the variants of the optimal equalizer.

whitening.py        the whitening of both schemes
joining.py          the K × K solve that joins the APs
unknown_phase.py    both schemes, when the LoS phase is unknown
from_samples.py     OBE from samples of any channel: the paper's Corollary 1
with_estimator.py   the equalizer and the estimator, chosen together
"""
