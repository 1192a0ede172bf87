"""The beamforming schemes, one file each, named for its value of `processing.scheme`.

    obe.py      the paper's scheme (arXiv:2503.00763), and the place to start
    table.py    every scheme's name, and how a user's own is loaded
    families/   the base classes, which settle where a scheme is designed and what its links carry
    optimal/    what obe.py and affine.py share, and their variants

A scheme's file has its mathematics first and its class last. The notation is that of
docs/explanation/mathematics.md, except that p is a pilot's power, q the data's, and P = diag(q).
Shapes count M APs, K UEs, N antennas at each AP, and B coherence blocks.

docs/contributing/adding-a-scheme.md shows how to add one.
"""
