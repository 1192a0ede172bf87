"""What an AP and a hub have in common: joining a CPU, and serving in its epochs."""
