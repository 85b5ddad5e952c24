"""Draws each command's report.html. Not public."""
