"""`run.backend = "simulated"`: the real nodes in the caller's process, on a virtual clock.

Only what `protocol.transport.system` describes is replaced: the sockets, the clock and the
processes. docs/how-to/simulation.md says what is modelled.
"""
