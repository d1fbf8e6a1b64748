"""Models to assimilate into. Each is a pure JAX callable and knows no method."""
