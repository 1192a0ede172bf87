"""Quantised fronthaul: what it costs in SINR, and where its bits should go.

A row is one block's values of one UE's stream, or of one antenna's samples. Its width is the number
of bits for each real value. docs/explanation/mathematics.md has the model under "Quantisation".

    budget.py       the limits on the links, and each width's bytes and distortion ρ
    fusion.py       the best weights for given widths, and the noise that the links add
    allocation.py   the widths of streams, with the help of filling.py and greedy.py
    antennas.py     the widths of raw samples
"""
