"""The settings of the adaptive estimate, and its step in a filter's cycle."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxda.core.arrays import positive_number
from jaxda.core.batch import Batch
from jaxda.core.covariance.base import Covariance
from jaxda.core.problem import Problem
from jaxda.core.schedule import Schedule
from jaxda.core.tapers import Taper
from jaxda.core.tiling import Tiling, make_tiling
from jaxda.errors import InputError
from jaxda.sequential.adaptive.evidence import (
    LARGEST_LOG_LENGTH,
    LARGEST_LOG_SCALE,
    LOG_LENGTHS,
    LOG_RATIOS,
    ONE_LENGTH,
    Evidence,
    Nodes,
    profile,
)
from jaxda.sequential.adaptive.posterior import Prior, posterior
from jaxda.sequential.cloud import Cloud
from jaxda.sequential.ensemble_method import fraction
from jaxda.sequential.innovations import Innovations
from jaxda.sequential.local import Chunk, map_chunks, whiten_locally

PARAMETERS = ("forecast_scale", "error_scale", "correlation_length")
_NINTH_DECILE = 1.2815515655446004  # of the standard normal law
_LEAST_WEIGHT = 0.2  # that of Gaspari-Cohn just beyond its half-width


class Adaptive(eqx.Module):
    """Estimate the error statistics before each analysis, from all the innovations so far.

    Each estimate is the mode of its logarithm's posterior. It is in `result.diagnostics` under its
    name, with its 10–90% range under the name plus "_low" and "_high".

    Args:
        estimate: some of "forecast_scale", which multiplies Pᶠ; "error_scale", which multiplies R;
            and "correlation_length", the `length` of the observations' error.
        forgetting: the weight of a cycle falls by this factor with each later one.
        prior_std: of each logarithm, about the statistics as given: one number, or a dict by name.
            None means no prior.
        deflate: whether "forecast_scale" may be less than 1.
        local: whether each place has its own estimates. The default is that it has in a localised
            filter, unless the correlation length is estimated.
    """

    estimate: tuple[str, ...] = eqx.field(static=True)
    forgetting: Float[Array, ""]
    prior_std: dict[str, Array | None]
    deflate: bool = eqx.field(static=True)
    local: bool | None = eqx.field(static=True)

    def __init__(
        self,
        estimate: str | Iterable[str] = PARAMETERS[:2],
        *,
        forgetting: ArrayLike = 0.995,
        prior_std: Any = 1.0,
        deflate: bool = True,
        local: bool | None = None,
    ) -> None:
        names = {estimate} if isinstance(estimate, str) else set(estimate)
        if not names or not names <= set(PARAMETERS):
            raise InputError(f"`estimate` must name some of {PARAMETERS}, not {estimate!r}.")
        self.estimate = tuple(name for name in PARAMETERS if name in names)
        self.forgetting = fraction(forgetting, "forgetting")
        stds = prior_std if isinstance(prior_std, Mapping) else dict.fromkeys(names, prior_std)
        if set(stds) != names:
            raise InputError(f"`prior_std` must name exactly {self.estimate}, not {list(stds)}.")
        self.prior_std = {
            name: None if std is None else positive_number(std, "prior_std")
            for name, std in stds.items()
        }
        self.deflate, self.local = bool(deflate), local

    @property
    def prior(self) -> Prior:
        stds = [self.prior_std.get(name) for name in PARAMETERS]
        precision = jnp.array([0.0 if std is None else std**-2 for std in stds], dtype=float)
        free = jnp.array([name in self.estimate for name in PARAMETERS])
        upper = jnp.where(free, jnp.array([*2 * [LARGEST_LOG_SCALE], LARGEST_LOG_LENGTH]), 0.0)
        return Prior(precision, -upper if self.deflate else (-upper).at[0].set(0.0), upper)


class Estimate(NamedTuple):
    """What the analysis uses: the factor on the anomalies, and those on the error variances."""

    inflation: Float[Array, "#n"]
    error_scale: Float[Array, " p"]
    batch: Batch
    diagnostics: dict[str, Array]


class Estimator(eqx.Module):
    """An `Adaptive` for one problem. `errors` are the instruments', if their length may change."""

    settings: Adaptive
    taper: Taper | None
    tiling: Tiling | None
    errors: tuple[Covariance, ...] | None
    local: bool = eqx.field(static=True)

    @classmethod
    def build(
        cls, settings: Adaptive, problem: Problem, schedule: Schedule, taper: Any, members: int
    ) -> "Estimator":
        errors = None
        if "correlation_length" in settings.estimate:
            errors = tuple(each.error for each in problem.instruments.values())
            if not _lengths(errors):
                raise InputError(
                    'To estimate "correlation_length", the observations\' `error` must have a '
                    "`length`, as GradientAugmented and Matern do."
                )
        possible = taper is not None and errors is None
        if settings.local and not possible:
            raise InputError(
                '`local` estimates need `localization`, and cannot include "correlation_length".'
            )
        tiling = None if taper is None else make_tiling(problem, schedule, taper, members)
        return cls(settings, taper, tiling, errors, possible and settings.local is not False)

    @property
    def lengths(self) -> Nodes:
        return ONE_LENGTH if self.errors is None else LOG_LENGTHS

    def start(self, memory: dict[str, Any]) -> Evidence:
        domains = self.tiling.count if self.local and self.tiling is not None else 1
        table = jnp.zeros((domains, self.lengths.count, LOG_RATIOS.count))
        blank = Evidence(table, table, jnp.zeros(domains))
        evidence = Evidence(*(memory.get(name, zero) for name, zero in blank.as_memory().items()))
        if evidence.misfit.shape != table.shape:
            raise InputError(
                "The background continues adaptive statistics of another kind. Keep the `adaptive` "
                "settings, or start afresh from Ensemble(background.members)."
            )
        return evidence

    def update(
        self, evidence: Evidence, batch: Batch, observed: Cloud
    ) -> tuple[Evidence, Estimate]:
        """Add this cycle's innovations to the evidence, and find the mode."""
        if self.errors is None:
            new = self._weigh(batch, observed)
        else:
            each = lax.map(
                lambda c: self._weigh(self._with_length(batch, c), observed), self.lengths.values
            )
            new = Evidence(*(t[:, :, 0].swapaxes(0, 1) for t in each[:2]), each.observations[0])
        forgetting, prior = self.settings.forgetting, self.settings.prior
        evidence = jax.tree.map(lambda old, new: forgetting * old + new, evidence, new)
        mode, std = jax.vmap(lambda domain: posterior(domain, prior, self.lengths))(evidence)
        limits = prior.lower[None], prior.upper[None]
        low, high = (jnp.clip(mode + side * _NINTH_DECILE * std, *limits) for side in (-1, 1))
        summary = jnp.stack([mode, low, high], axis=-1)

        log_inflation = jnp.where(new.observations > 0, mode[:, 0] / 2, 0.0)
        if self.local:
            log_inflation, summary = self._on_state(log_inflation), self._on_state(summary)
            log_error = self._on_observations(mode[:, 1], evidence.observations, batch)
        else:
            log_inflation, summary = log_inflation[0], summary[0]
            log_error = jnp.full(len(batch.values), mode[0, 1])
        units = [1.0, 1.0, 1.0 if self.errors is None else _lengths(self.errors)[0]]
        diagnostics = {
            name + suffix: units[index] * jnp.exp(summary[..., index, column])
            for index, name in enumerate(PARAMETERS)
            for column, suffix in enumerate(("", "_low", "_high"))
            if name in self.settings.estimate
        }
        batch = batch if self.errors is None else self._with_length(batch, mode[0, 2])
        return evidence, Estimate(jnp.exp(log_inflation), jnp.exp(log_error), batch, diagnostics)

    def _weigh(self, batch: Batch, observed: Cloud) -> Evidence:
        """One cycle's evidence, at one correlation length."""
        y, d, s, white, _ = Innovations.of(batch, observed)
        present = jnp.sum(batch.present).astype(float)
        if self.tiling is None or self.taper is None:
            misfit, log_determinant = profile(s, white)
            log_determinant += batch.error.log_determinant()
            return Evidence(misfit[None, None], log_determinant[None, None], present[None])

        def at_places(chunk: Chunk) -> Evidence:
            # Tapered errors would be a wrong likelihood, so an observation is either in or out.
            inside = (chunk.weights > _LEAST_WEIGHT).astype(float)
            columns, of_errors = whiten_locally(
                jnp.column_stack([y, d]), batch.error, chunk._replace(weights=inside)
            )
            misfit, of_ratio = jax.vmap(jax.vmap(profile))(columns[..., :-1], columns[..., -1])
            log_determinant = of_ratio + of_errors[..., None]
            return Evidence(misfit[:, :, None], log_determinant[:, :, None], jnp.sum(inside, -1))

        count = self.tiling.count
        places = jax.tree.map(
            lambda table: table.reshape(-1, *table.shape[3:])[:count],
            map_chunks(at_places, self.tiling, self.taper, batch),
        )
        if self.local:
            return places
        uses = jnp.sum(places.observations)  # the places overlap: count an observation only once
        share = jnp.minimum(present / jnp.maximum(uses, 1.0), 1.0)
        return jax.tree.map(lambda table: share * jnp.sum(table, axis=0, keepdims=True), places)

    def _on_state(self, values: Float[Array, "places ..."]) -> Float[Array, "n ..."]:
        """Each number takes its place's value, and one without a place takes their mean."""
        assert self.tiling is not None
        place = jnp.minimum(self.tiling.slots // self.tiling.rows.shape[-1], len(values))
        return jnp.concatenate([values, jnp.mean(values, axis=0, keepdims=True)])[place]

    def _on_observations(self, values: Array, confidence: Array, batch: Batch) -> Array:
        """For each observation, the tapered mean over the places that it reaches."""
        assert self.tiling is not None
        assert self.taper is not None
        near, weights = map_chunks(lambda chunk: chunk[1:], self.tiling, self.taper, batch)
        columns = jnp.column_stack([confidence * values, confidence])
        columns = jnp.pad(columns, [(0, weights[..., 0].size - len(values)), (0, 0)])
        shares = jnp.einsum("ctpu,ctpk->ctuk", weights, columns.reshape(*weights.shape[:3], 2))
        total, weight = jnp.zeros((len(batch.values), 2)).at[near].add(shares).T
        return total / jnp.where(weight > 0, weight, 1.0)

    def _with_length(self, batch: Batch, log_factor: Array) -> Batch:
        errors = eqx.tree_at(_lengths, self.errors, replace_fn=lambda x: x * jnp.exp(log_factor))
        instruments = tuple(
            dataclasses.replace(each, error=error.factorise())
            for each, error in zip(batch.instruments, errors, strict=True)  # type: ignore[arg-type]
        )
        return Batch.gather(instruments, batch.layout, batch.cycle)


def _lengths(errors: Any) -> list[Array]:
    """Every correlation length in some covariances."""

    def has_length(node: Any) -> bool:
        return isinstance(node, Covariance) and hasattr(node, "length")

    return [node.length for node in jax.tree.leaves(errors, has_length) if has_length(node)]
