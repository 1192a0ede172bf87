"""Power control, decided at the CPU from what the APs reported.

`uplink.py` and `downlink.py` have the rules, and docs/explanation/power.md defines them.
"""
