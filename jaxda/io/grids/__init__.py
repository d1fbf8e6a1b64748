"""Gridded fields in a model's NetCDF files: reading them, and writing updated copies."""
