"""Observation files of every format, read into one long table, and its quality control."""

from jaxda.io.observations.quality import QualityControl
from jaxda.io.observations.reader import read_observations
from jaxda.io.observations.table import ObservationTable

__all__ = ["ObservationTable", "QualityControl", "read_observations"]
