"""Reading and writing files. The layers below this one never touch them."""
