"""The channel between the APs and the UEs: where they stand, and the statistics that follow."""
