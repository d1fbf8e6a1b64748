"""Reading and writing files. No other part of jaxda touches them."""
