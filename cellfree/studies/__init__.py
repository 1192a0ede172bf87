"""Many scenarios at once: sweeps, and the trade-off between SE and load."""
