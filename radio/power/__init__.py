"""Power control, decided at the CPU from what the APs reported."""
