import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxda import InputError
from jaxda.models import Vorticity

IDEAL = {"forcing": 0.0, "drag": 0.0, "hyperviscosity": 0.0}


@eqx.filter_jit
def run(model, state, steps):
    return jax.lax.scan(lambda q, _: (model(q), None), state, length=steps)[0]


def eddies(shape, longest=3, seed=0):
    """A field of unit variance, made of the waves with at most `longest` crests on each axis."""
    j, i = (np.abs(np.fft.fftfreq(n) * n) < longest + 0.5 for n in shape)
    noise = np.random.default_rng(seed).normal(size=shape)
    field = np.fft.ifft2(np.fft.fft2(noise) * np.outer(j, i)).real
    return jnp.asarray((field - field.mean()) / field.std())


@pytest.mark.parametrize("radius", [None, 0.7])
def test_a_damped_rossby_wave_is_exact(radius):
    model = Vorticity(
        (12, 15), extent=(np.pi, 4 * np.pi), beta=3.0, deformation_radius=radius, forcing=0.0,
        drag=0.2, hyperviscosity=0.36, hyperviscosity_order=1, dt=0.1,
    )  # fmt: skip
    y, x = np.meshgrid(*model.grid.axes, indexing="ij")
    ky, kx = 2.0, 1.5
    total = ky**2 + kx**2 + (radius**-2 if radius else 0)
    viscosity = 0.36 / 6**2  # the shortest wave kept has three crests in y
    start = np.cos(kx * x + ky * y)
    decay = np.exp(-2 * (0.2 + viscosity * (ky**2 + kx**2)))
    expected = decay * np.cos(kx * x + ky * y + 2 * 3.0 * kx / total)
    np.testing.assert_allclose(run(model, jnp.asarray(start), 20), expected, atol=1e-12)
    np.testing.assert_allclose(model.streamfunction(start), -start / total, atol=1e-14)
    np.testing.assert_allclose(model.energy(start), 1 / (4 * total))
    np.testing.assert_allclose(model.enstrophy(start), 1 / 4)


def test_two_waves_advect_each_other_as_the_jacobian_says():
    model = Vorticity(12, **IDEAL, dt=1e-7)
    y, x = np.meshgrid(*model.grid.axes, indexing="ij")
    q = -np.sin(x) - 5 * np.sin(x + 2 * y)  # of ψ = sin x + sin(x + 2y)
    rate = (run(model, jnp.asarray(q), 1) - q) / model.dt
    np.testing.assert_allclose(rate, 8 * np.cos(x) * np.cos(x + 2 * y), atol=1e-5)


def test_energy_and_enstrophy_are_conserved_to_fourth_order():
    start = eddies((12, 15))  # every product of these waves would alias without the two-thirds rule
    drift, ends = [], []
    for steps in (10, 20, 40):
        model = Vorticity((12, 15), beta=1.0, deformation_radius=2.0, **IDEAL, dt=1 / steps)
        ends.append(run(model, start, steps))
        drift.append([abs(f(ends[-1]) / f(start) - 1) for f in (model.energy, model.enstrophy)])
    drift = np.array(drift)
    assert np.std(ends[0] - start) > 0.3
    assert drift[-1].max() < 1e-8
    assert (np.log2(drift[:-1] / drift[1:]) > 3.7).all()
    assert np.log2(np.std(ends[0] - ends[1]) / np.std(ends[1] - ends[2])) == pytest.approx(4, 0.05)


def test_the_defaults_sustain_the_documented_chaos():
    model = Vorticity(32)
    state = run(model, 0.1 * jax.random.normal(jax.random.key(0), (32, 32)), 800)
    later, nudged = (run(model, state + size * eddies((32, 32)), 800) for size in (0, 1e-9))
    assert 1.5 < np.std(state) < 2.8
    assert 1.5 < np.std(later) < 2.8
    assert 1.5 < 40 / np.log2(np.std(nudged - later) / 1e-9) < 4


def test_a_forcing_field_balances_the_drag():
    y = np.repeat(2 * np.pi * np.arange(12)[:, None] / 12, 12, axis=1)
    for forcing, field in ((0.5, 0.5 * np.cos(4 * y)), (np.sin(y), np.sin(y))):
        model = Vorticity(12, forcing=forcing, drag=0.25, hyperviscosity=0.0, dt=0.01)
        np.testing.assert_allclose(run(model, jnp.asarray(4 * field), 1), 4 * field, atol=1e-12)


def test_gradients_in_the_state_and_the_parameters_match_finite_differences():
    start, direction = eddies((12, 15), 7), eddies((12, 15), 7, seed=1)

    def cost(p):
        model = Vorticity(
            (12, 15), beta=p[0], deformation_radius=p[1], forcing=p[2], drag=p[3],
            hyperviscosity=p[4],
        )  # fmt: skip
        return jnp.sum(direction * run(model, start + p[5] * direction, 5))

    p, both = jnp.array([1.0, 0.8, 1.2, 0.1, 2.0, 0.1]), jax.jit(jax.value_and_grad(cost))
    expected = [(both(p + h)[0] - both(p - h)[0]) / 2e-5 for h in 1e-5 * np.eye(6)]
    np.testing.assert_allclose(both(p)[1], expected, rtol=1e-6)


def test_single_precision_and_vmap():
    states = np.stack([eddies((12, 12), seed=seed) for seed in range(2)])
    expected = jax.jit(jax.vmap(Vorticity(12)))(states)
    with jax.enable_x64(False):
        single = run(Vorticity(12), jnp.asarray(states[1], dtype=float), 1)
    assert single.dtype == np.float32
    np.testing.assert_allclose(single, expected[1], atol=1e-5)


@pytest.mark.parametrize(
    "bad",
    [
        {"shape": (8, 8, 8)}, {"shape": 3}, {"shape": 8.5}, {"extent": -1.0}, {"drag": -0.1},
        {"beta": [1.0, 2.0]}, {"deformation_radius": 0.0}, {"forcing": np.ones(64)}, {"dt": 0.0},
        {"hyperviscosity": np.nan}, {"hyperviscosity_order": 0},
    ],
)  # fmt: skip
def test_a_bad_argument_is_named(bad):
    with pytest.raises(InputError, match=f"`{next(iter(bad))}`"):
        Vorticity(**bad)


def test_a_state_of_another_shape_is_refused():
    with pytest.raises(InputError, match=r"\(8, 8\)"):
        Vorticity(8)(jnp.zeros(64))


def test_a_step_may_feed_a_triangular_solve():
    model, state, lower = Vorticity(12), eddies((12, 12)), np.tril(np.ones((12, 12)))
    solved = jax.jit(lambda q: jax.scipy.linalg.solve_triangular(lower, model(q), lower=True))
    np.testing.assert_allclose(lower @ solved(state), run(model, state, 1), atol=1e-12)
