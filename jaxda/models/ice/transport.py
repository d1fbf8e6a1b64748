"""One step of the mass balance ∂H/∂t = ḃ − (1/W) ∂(WŪH)/∂x, by finite volumes.

The step is linearly implicit. It starts from the explicit fluxes and corrects them twice, each
time by a tridiagonal solve: for what the change of thickness does to the sliding, and for what it
does to the deformation and the advection. Both corrections vanish with the tendency, so a steady
state does not depend on the step. Ice moves only as fluxes between cells, so none is lost.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxda.linalg.tridiagonal import solve_tridiagonal
from jaxda.models.ice.flowline import Flow
from jaxda.models.ice.physics import Geometry, Ice
from jaxda.models.ice.shallow_shelf import Bands

_SMOOTH = 1.0  # m: differences of thickness below this are not limited
_TRACE = 1e-9  # m of ice, which keeps the derivatives finite in cells that are all but empty


class Cells(NamedTuple):
    """The volumes around the nodes. Those at the two ends are half as long."""

    spacing: Float[Array, " n-1"]
    area: Float[Array, " n"]
    edge_width: Float[Array, " n+1"]

    def gain(self, flux: Float[Array, " n+1"]) -> Float[Array, " n"]:
        """The thickening that fluxes through the edges cause."""
        return -jnp.diff(flux) / self.area


class Transport(NamedTuple):
    """The ice on the move at one instant. `section` is the thickness × width at each edge."""

    cells: Cells
    geometry: Geometry
    flow: Flow
    section: Float[Array, " n+1"]
    flux: Float[Array, " n+1"]

    @classmethod
    def of(cls, cells: Cells, geometry: Geometry, flow: Flow, inflow: Array | None) -> "Transport":
        """`inflow`, per unit width, is the flux at the first edge. No other ice comes in."""
        speed = flow.velocity.depth_averaged
        section = cells.edge_width * upwind(geometry.thickness, cells.spacing, speed)
        flux = section * speed
        if inflow is not None:
            flux = _with_first(flux, cells.edge_width[0] * inflow)
            section = _with_first(section, jnp.zeros_like(inflow))
        return cls(cells, geometry, flow, section, flux)

    def tendency(self, mass_balance: Float[Array, " n"]) -> Float[Array, " n"]:
        """∂H/∂t, before the limit that bare ground cannot thin."""
        return mass_balance + self.cells.gain(self.flux)

    def implicit_flux(self, ice: Ice, mass_balance: Array, dt: Array) -> Float[Array, " n+1"]:
        """The flux over a step of length `dt`."""
        thickness = self.geometry.thickness
        rise = surface_response(ice, self.geometry)
        change = positive_part(thickness + dt * self.tendency(mass_balance)) - thickness
        sliding = self._sliding_correction(ice, rise, change, dt)
        change += dt * self.cells.gain(sliding)
        flux = self.flux + sliding + self._deformation_correction(rise, change, dt)
        return limit_outflow(self.cells, thickness + dt * positive_part(mass_balance), flux, dt)

    def _sliding_correction(self, ice: Ice, rise: Array, change: Array, dt: Array) -> Array:
        """The extra flux once the sliding feels the surface at the end of the step.

        Extra sliding changes the thickness, whose slope loads the force balance. Eliminating the
        thickness leaves a tridiagonal system, in which that feedback acts as more viscosity.
        """
        balance, sliding = self.flow.balance, self.flow.velocity.sliding
        thickness = jnp.pad(self.geometry.thickness, 1, mode="edge")
        weight = ice.density * ice.gravity * (thickness[:-1] + thickness[1:]) / 2
        give = dt * rise / self.cells.area
        lower, diagonal, upper = balance.bands(sliding)
        bands = Bands(
            lower - weight[1:] * give * self.section[:-1],
            diagonal + weight * (jnp.pad(give, (1, 0)) + jnp.pad(give, (0, 1))) * self.section,
            upper - weight[:-1] * give * self.section[1:],
        )
        load = -weight * jnp.diff(jnp.pad(rise * change, 1))
        return self.section * balance.solve(bands, (1 - balance.held) * load)

    def _deformation_correction(self, rise: Array, change: Array, dt: Array) -> Array:
        """The extra flux once deformation and advection feel the thickness at the step's end."""
        cells = self.cells
        diffusion = (self.section * self.flow.mobility)[1:-1] / cells.spacing
        # Bare edges carry no wave: their speed is only that of the film which stands in for ice.
        covered = self.section / (self.section + _SMOOTH * cells.edge_width)
        wave = covered * cells.edge_width * self.flow.celerity
        # The extra flux out of each cell, for each metre that it thickens.
        right = positive_part(wave[1:]) + rise * jnp.pad(diffusion, (0, 1))
        left = positive_part(-wave[:-1]) + rise * jnp.pad(diffusion, (1, 0))
        rate = dt / cells.area
        change = solve_tridiagonal(
            -rate[1:] * right[:-1], 1 + rate * (left + right), -rate[:-1] * left[1:], change
        )
        return jnp.pad(right * change, (1, 0)) - jnp.pad(left * change, (0, 1))


def positive_part(value: Array) -> Array:
    """Zero in place of what is negative. At zero the derivative is that from above."""
    return jnp.where(value < 0, 0, value)


def surface_response(ice: Ice, geometry: Geometry) -> Float[Array, " n"]:
    """∂S/∂H: 1 on the bed and about 0.1 afloat, made continuous across the grounding line."""
    afloat = 1 - jnp.pad(jnp.asarray(geometry.grounded), 1, mode="edge")
    return 1 - ice.density / ice.water_density * afloat[:-1] * afloat[1:]


def upwind(thickness: Array, spacing: Array, speed: Array) -> Float[Array, " n+1"]:
    """The thickness at each edge, carried there from the cell that the ice leaves.

    Van Albada's smooth limiter makes this second order without overshooting at a margin.
    """
    slopes = jnp.pad(jnp.diff(thickness) / spacing, 1, mode="edge")
    before, after = slopes[:-1], slopes[1:]
    floor = (_SMOOTH / jnp.pad(spacing, (0, 1), mode="edge")) ** 2
    slope = (before + after) * (before * after + floor) / (before**2 + after**2 + 2 * floor)
    forward = jnp.pad(thickness + slope * jnp.pad(spacing, (0, 1)) / 2, (1, 0))
    backward = jnp.pad(thickness - slope * jnp.pad(spacing, (1, 0)) / 2, (0, 1))
    return positive_part(jnp.where(speed < 0, backward, forward))


def limit_outflow(cells: Cells, thickness: Array, flux: Array, dt: Array) -> Array:
    """Scale down the fluxes that would take more from a cell than it holds or is sure to get."""
    rightward, leftward = positive_part(flux), flux - positive_part(flux)
    taken = dt * (rightward[1:] - leftward[:-1]) / cells.area

    def scaled(available: Array) -> tuple[Array, Array]:
        share = jnp.where(taken > available, available / (taken + _TRACE), 1)
        share = jnp.pad(share, 1, constant_values=1)
        return rightward * share[:-1], leftward * share[1:]

    right, left = scaled(thickness)
    right, left = scaled(thickness + dt * (right[:-1] - left[1:]) / cells.area)
    return right + left


def _with_first(array: Array, value: Array) -> Array:
    return jnp.concatenate([value[None], array[1:]])
