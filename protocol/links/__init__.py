"""The model of the fronthaul's links, in emulated time."""
