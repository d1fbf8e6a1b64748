"""The parts of `jaxda run` and `jaxda check`: from a settings file to a problem, and back out."""
