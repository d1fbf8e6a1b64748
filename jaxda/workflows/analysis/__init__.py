"""The steps of `jaxda analyse`."""
