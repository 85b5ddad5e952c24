"""Reads and writes the command line's files. Not public."""
