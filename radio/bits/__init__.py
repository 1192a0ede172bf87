"""Quantised fronthaul: what it costs in SINR, and where its bits should go."""
