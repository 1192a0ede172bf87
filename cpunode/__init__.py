"""The CPU, from its state machine to its process: membership, epochs and fusion.

`design.py` turns the APs' reports into an epoch's design. `uplink.py` and `downlink.py` tell what
happens to a batch.
"""
