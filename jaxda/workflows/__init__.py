"""Whole jobs, from input to result: what the command line runs."""
