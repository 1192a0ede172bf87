"""The CPU, from its state machine to its process: membership, epochs and fusion."""
