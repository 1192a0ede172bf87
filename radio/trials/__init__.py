"""Trial blocks, which show what rounding does where relays round again.

The formulas take each link's rounding error as new noise. But a relay that changes a row little
rounds it to nearly the same levels again. So a few blocks go through the nodes' own stages, with
the real formats and without them, and the difference corrects the formulas.

    trial.py        the place to start: a trial, and the corrected prediction
    air.py          the symbols, and what the APs or the UEs receive
    stages.py       the nodes' stages, for uplink.py and downlink.py to take the blocks through
    links.py        what a link's real format makes of the streams
    correction.py   from the two versions of what arrives to the correction
"""
