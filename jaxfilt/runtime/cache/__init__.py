"""Keeps compiled kernels between runs."""
