"""Reads and writes files. Only what `jaxfilt` itself exports is public."""
