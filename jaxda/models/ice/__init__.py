"""The ice-sheet flowline."""
