"""Differentiable data assimilation in JAX."""
