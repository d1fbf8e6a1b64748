"""The posterior of the flow, and its values at the profile's own rows."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from jaxda.workflows.inversion.operator import Flow, SpeedOperator, State
from jaxda.workflows.inversion.setup import Setup
from jaxda.workflows.inversion.smoothing import Floats, Mask


@eqx.filter_jit
def propagate(operator: SpeedOperator, mean: State, root: Array) -> tuple[Flow, Flow]:
    """The flow at `mean` and, to first order, its response to each column of `root`."""
    flat, unflatten = ravel_pytree(mean)
    flow, tangent = jax.linearize(lambda values: operator.flow(unflatten(values)), flat)
    return flow, jax.vmap(tangent, in_axes=1, out_axes=1)(jnp.asarray(root))


def on_rows(setup: Setup, flow: Flow, root: Flow) -> dict[str, np.ndarray]:
    """The result's variables, from upstream to the front. `root` is from `propagate`."""
    profile, grid, afloat = setup.profile, setup.grid, setup.afloat
    std = Flow(*(np.linalg.norm(np.asarray(part, float), axis=1) for part in root))  # type: ignore[arg-type]
    share = np.pad(grid.grounded, 1, mode="edge")

    def everywhere(values: Array | Floats, at: Floats = grid.edges) -> Floats:
        return np.where(setup.modelled, np.interp(profile.x, at, np.asarray(values, float)), np.nan)

    def within(rows: Mask, edges: Mask, values: Array | Floats) -> Floats:
        """Interpolate without crossing the grounding line; zero on its other side."""
        edges = edges if edges.any() else ~edges
        return np.where(rows, everywhere(np.asarray(values)[edges], grid.edges[edges]), 0)

    def on_bed(values: Array | Floats) -> Floats:
        return within(~afloat, share == 1, values)

    assert profile.speed is not None
    return {
        "surface": profile.surface,
        "thickness": profile.thickness,
        "bed": np.where(
            afloat,
            np.nan if profile.bed is None else profile.bed,
            profile.surface - profile.thickness,
        ),
        "grounded": (~afloat).astype(np.int8),
        "speed_observed": profile.speed,
        "speed_error": setup.speeds.row_error,
        "speed_used": setup.speeds.row_used.astype(np.int8),
        "speed": everywhere(flow.speed),
        "speed_std": everywhere(std.speed),
        "sliding_speed": everywhere(flow.sliding),
        "deformation_factor": everywhere(flow.deformation_factor),
        "friction": ~afloat * np.exp(on_bed(flow.log_friction)),
        "log_friction_std": on_bed(std.log_friction),
        "basal_drag": on_bed(flow.drag),
        "basal_drag_std": on_bed(std.drag),
        "side_drag": within(afloat, share == 0, flow.drag * float(np.any(share == 0))),
        "driving_stress": everywhere(grid.driving_stress, grid.x),
    }


def mean_drag_std(setup: Setup, root: Flow) -> float:
    """The standard deviation of the drag averaged over the grounded length."""
    weight = np.pad(np.diff(setup.grid.x) * setup.grid.grounded, 1)
    return float(np.linalg.norm(weight @ np.asarray(root.drag, float)) / max(weight.sum(), 1))
