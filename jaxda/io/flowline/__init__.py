"""The steps from a table to a clean glacier profile."""
