"""The emulator: the user's own process, which drives the nodes and stands in for the UEs.

To follow an uplink block, read in this order:

1. `driver` asks for a batch of blocks, and waits for it.
2. `batches` writes the UEs' symbols to the shared buffer, and makes the order for the CPU.
3. `emulator_port` receives the CPU's answer, which holds the fused estimates.
4. `batches` hands those to `deploy.scoring`, which compares them with the symbols sent.
"""
