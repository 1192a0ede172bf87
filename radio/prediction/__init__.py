"""Predicted SINR: the moments of the combiners, and the bound that follows from them."""
