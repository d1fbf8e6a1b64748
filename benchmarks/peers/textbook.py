"""The ETKF, LETKF and IEnKS as their papers give them, for NumPy and JAX alike.

Members, places and the rotations of all the cycles are batched, and each transform is one `eigh`.
The methods take the members, the observations and normal numbers for the rotations.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import helmert

from .tasks import DT, FORCING, Outputs, Twin

Array = Any


class Textbook(NamedTuple):
    """`xp` is the array module, and the loops are like those of `jax.lax`."""

    twin: Twin
    xp: Any
    scan: Callable[..., Any]
    while_loop: Callable[..., Any]

    def advance(self, x: Array, intervals: int = 1) -> Array:
        """Lorenz-96 along the last axis, through that many intervals between observations."""

        def rate(x: Array) -> Array:
            ring = self.xp.concatenate([x[..., -2:], x, x[..., :1]], axis=-1)
            return (ring[..., 3:] - ring[..., :-3]) * ring[..., 1:-2] - x + FORCING

        def step(x: Array, _: Any) -> tuple[Array, tuple]:
            first = rate(x)
            second = rate(x + DT / 2 * first)
            third = rate(x + DT / 2 * second)
            return x + DT / 6 * (first + 2 * (second + third) + rate(x + DT * third)), ()

        return self.scan(step, x, (np.arange(intervals * self.twin.every),))[0]

    def etkf(self, members: Array, values: Array, noise: Array) -> tuple[Array, tuple]:
        def analyse(x: Array, innovation: Array) -> Array:
            scales, vectors = self._eigen(x @ x.T)
            weights = vectors @ ((x @ innovation) @ vectors / scales) / (len(x) - 1)
            return (weights + (vectors * scales**-0.5) @ vectors.T) @ x

        return self._filter(analyse, members, values, noise)

    def letkf(self, members: Array, values: Array, noise: Array) -> tuple[Array, tuple]:
        count, size = members.shape
        reach = int(2 * self.twin.half_width)
        offsets = np.arange(-reach, reach + 1)
        near = (np.arange(size)[:, None] + offsets) % size
        root = np.sqrt(_gaspari_cohn(np.abs(offsets) / self.twin.half_width))

        def analyse(x: Array, innovation: Array) -> Array:
            s, d = root[:, None] * x.T[near], root * innovation[near]
            scales, vectors = self._eigen(s.mT @ s)
            turned = (x.T[:, None] @ vectors)[:, 0]
            shift = (turned / scales * (d[:, None] @ s @ vectors)[:, 0]).sum(axis=1) / (count - 1)
            return shift + (vectors @ (turned * scales**-0.5)[..., None])[..., 0].T

        return self._filter(analyse, members, values, noise)

    def ienks(self, members: Array, values: Array, noise: Array) -> tuple[Array, tuple]:
        """The transform variant (Bocquet and Sakov 2014), whose window grows to `lag` at first."""
        twin, xp, count = self.twin, self.xp, len(members)

        def cycle(start: Array, inputs: tuple) -> tuple[Array, tuple]:
            y, rotation, length = inputs
            mean = start.mean(axis=0)
            x = start - mean

            def iterate(now: tuple) -> tuple:
                w, root, inverse, _, turns, forecast = now
                end = self.through(mean + (w + root) @ x, length)
                centre = end.mean(axis=0)
                s = inverse @ (end - centre)
                scales, vectors = self._eigen(s @ s.T)
                step = vectors @ ((s @ (y - centre) / (count - 1) - w) @ vectors / scales)
                root, inverse = ((vectors * scales**power) @ vectors.T for power in (-0.5, 0.5))
                change = xp.sqrt((count - 1) * step @ step)
                forecast = xp.where(turns == 0, end, forecast)
                return w + step, root, inverse, change, turns + 1, forecast

            w, root, *_, forecast = self.while_loop(
                lambda now: (now[3] > twin.tolerance) & (now[4] < twin.iterations),
                iterate,
                (xp.zeros(count), xp.eye(count), xp.eye(count), xp.inf, 0, start),
            )
            start = self._spread_out(mean + (w + root) @ x, rotation)
            onward = self.advance(start)
            end = self.through(onward, length - 1)
            return xp.where(length == twin.lag, onward, start), _moments(end, forecast)

        lengths = np.minimum(np.arange(len(values)) + 1, twin.lag)
        start, moments = self.scan(cycle, members, (values, self._rotations(noise), lengths))
        return self.advance(start, min(len(values), twin.lag - 1)), moments

    def through(self, x: Array, intervals: Array) -> Array:
        """`advance`, for a number of intervals that JAX may be tracing."""
        return self.while_loop(
            lambda now: now[1] < intervals, lambda now: (self.advance(now[0]), now[1] + 1), (x, 0)
        )[0]

    def outputs(self, members: Array, moments: tuple) -> Outputs:
        names = ("mean", "std", "forecast_mean", "forecast_std")
        scores = self.twin.scores(**dict(zip(names, moments, strict=True)))
        return scores | {"members": np.asarray(members)}

    def noise_shape(self) -> tuple[int, int, int]:
        side = len(self.twin.members) - 1 if self.twin.rotation else 0
        return len(self.twin.values), side, side

    def _filter(
        self, analyse: Callable[[Array, Array], Array], members: Array, values: Array, noise: Array
    ) -> tuple[Array, tuple]:
        def cycle(members: Array, inputs: tuple[Array, Array]) -> tuple[Array, tuple]:
            forecast = self.advance(members)
            mean = forecast.mean(axis=0)
            members = self._spread_out(mean + analyse(forecast - mean, inputs[0] - mean), inputs[1])
            return members, _moments(members, forecast)

        return self.scan(cycle, members, (values, self._rotations(noise)))

    def _eigen(self, gram: Array) -> tuple[Array, Array]:
        """Of I + `gram` / (N − 1)."""
        values, vectors = self.xp.linalg.eigh(gram)
        return 1 + values / (gram.shape[-1] - 1), vectors

    def _rotations(self, noise: Array) -> Array:
        """Uniformly random ones, of the directions that leave the mean alone."""
        if not self.twin.rotation:
            return noise
        q, r = self.xp.linalg.qr(noise)
        basis = helmert(len(self.twin.members))
        return basis.T @ (q * self.xp.sign(r.diagonal(axis1=1, axis2=2))[:, None]) @ basis

    def _spread_out(self, members: Array, rotation: Array) -> Array:
        mean = members.mean(axis=0)
        x = self.twin.inflation * (members - mean)
        return mean + (rotation @ x if self.twin.rotation else x)


def _moments(*ensembles: Array) -> tuple:
    return tuple(each for x in ensembles for each in (x.mean(axis=0), x.std(axis=0, ddof=1)))


def _gaspari_cohn(r: np.ndarray) -> np.ndarray:
    """Equation 4.10 of Gaspari and Cohn (1999), for r from 0 to 2."""
    inner = np.polyval([-1 / 4, 1 / 2, 5 / 8, -5 / 3, 0, 1], r)
    outer = np.polyval([1 / 12, -1 / 2, 5 / 8, 5 / 3, -5, 4], r) - 2 / (3 * np.maximum(r, 1))
    return np.maximum(np.where(r <= 1, inner, outer), 0)
