"""`check-cpu`: the rules for a CPU, and the emulator and APs that try them."""
