"""One AP, from its state machine to its process: it estimates, combines and precodes.

`uplink.py` and `downlink.py` tell what happens to a batch, and `baseband.py` applies the AP's
matrices W. A hub is such a node without antennas.
"""
