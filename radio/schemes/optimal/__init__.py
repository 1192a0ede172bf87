"""What `obe.py` and `affine.py` share, and the variants of the optimal equalizer."""
