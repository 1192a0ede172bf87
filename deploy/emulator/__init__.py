"""The launcher's side of a run: processes, orders, the air at the UEs, and scoring."""
