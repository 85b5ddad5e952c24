"""Simulated studies with a known truth, for the demos. Not public."""
