"""What an epoch is designed from, and what comes out. `radio/designer.py` has the steps."""
