"""The statement of a problem, and the driver that runs a method on it."""
