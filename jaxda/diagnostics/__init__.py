"""Checks of a run: without the truth, against it, and of its derivatives."""
