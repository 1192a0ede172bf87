"""What takes the CPU's place when the CPU is someone else's program."""
