"""`check-cpu`: the rules for a CPU, and the lab and APs that try them."""
