"""Filters and smoothers: methods that take the observations one time after another."""
