"""Filters: methods that take the observations one time after another."""
