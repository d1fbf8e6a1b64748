"""Differentiable linear algebra that knows nothing of assimilation."""
