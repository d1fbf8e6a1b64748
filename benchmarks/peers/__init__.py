"""The parts of `compare.py`. Each `with_*` module is one contender, with a function for each task.

Such a function takes a problem from `problems.py` and returns the call that is timed, which gives
a dict of NumPy arrays.
"""
