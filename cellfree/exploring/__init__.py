"""`cellfree explore`: many simulated runs with drawn faults, each checked at every step.

A schedule is an ordinary scenario, with `run.schedule_seed` and `[[faults]]`. So it can be shrunk,
printed as a command, and kept as a test.
"""
