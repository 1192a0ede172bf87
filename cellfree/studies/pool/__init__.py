"""The processes behind `run_tasks`."""
