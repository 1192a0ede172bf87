"""Quantised fronthaul: what it costs in SINR, and where its bits should go.

A row is one block's values of one UE's stream, or of one antenna's samples. Its width is the number
of bits for each real value. docs/explanation/mathematics.md has the model under "Quantisation".

    budget.py       the limits on the links, and each width's bytes and distortion ρ
    objective.py    what the bits are to serve
    model.py        what the next three have in common
    allocation.py   the widths of streams, with filling.py, greedy.py, paths.py and knapsack.py
    antennas.py     the widths of raw samples, with antenna_prices.py
    transform.py    the KLT of raw samples, and the widths of its rows
    fusion.py       the best weights for given widths, and the noise that the links add
    adding.py       spending what is left of a budget
"""
