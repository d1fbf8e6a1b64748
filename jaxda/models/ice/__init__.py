"""Glacier flow along a line, in metres, years and pascals."""

from jaxda.models.ice.flowline import CalvingFront, Divide, Flowline, PrescribedSpeed, Velocity
from jaxda.models.ice.physics import Geometry, Ice

__all__ = ["CalvingFront", "Divide", "Flowline", "Geometry", "Ice", "PrescribedSpeed", "Velocity"]
