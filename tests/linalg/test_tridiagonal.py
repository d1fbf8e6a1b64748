import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads

from jaxda.errors import InputError
from jaxda.linalg.tridiagonal import _cyclic_reduction, solve_tridiagonal


def system(n, batch=(), dtype=np.float64):
    rng = np.random.default_rng(n)
    lower, upper = rng.uniform(-1, 1, (2, *batch, n - 1))
    diagonal = rng.uniform(2.1, 4, (*batch, n)) * rng.choice([-1, 1], (*batch, n))
    return tuple(a.astype(dtype) for a in (lower, diagonal, upper, rng.normal(size=(*batch, n))))


def dense_solve(lower, diagonal, upper, rhs, xp=np):
    return xp.linalg.solve(xp.diag(lower, -1) + xp.diag(diagonal) + xp.diag(upper, 1), rhs)


@pytest.mark.parametrize("n", [1, 2, 3, 64, 65])
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-14), (np.float32, 1e-6)])
def test_both_algorithms_match_a_dense_solve(n, dtype, tolerance):
    lower, diagonal, upper, rhs = arrays = system(n, dtype=dtype)
    reduced = jax.jit(_cyclic_reduction)(
        np.pad(lower, (1, 0)), diagonal, np.pad(upper, (0, 1)), rhs
    )
    for x in (solve_tridiagonal(*arrays), reduced):
        assert x.dtype == dtype
        np.testing.assert_allclose(x, dense_solve(*arrays), rtol=0, atol=tolerance)


def test_integers_are_solved_as_floats():
    np.testing.assert_allclose(solve_tridiagonal([1], [2, 2], [1], [1.0, 0.0]), [2 / 3, -1 / 3])


def test_derivatives_match_finite_differences():
    check_grads(solve_tridiagonal, system(7), order=2, modes=("fwd", "rev"))


def test_hessian_matches_that_of_a_dense_solve():
    def hessian(solve):
        blocks = jax.jit(jax.hessian(lambda arrays: jnp.sum(solve(*arrays) ** 3)))(system(5))
        return np.concatenate([block.ravel() for block in jax.tree.leaves(blocks)])

    expected = hessian(lambda *arrays: dense_solve(*arrays, xp=jnp))
    np.testing.assert_allclose(hessian(solve_tridiagonal), expected, atol=1e-13)


@pytest.mark.parametrize("axes", [(0, 0, 0, 0), (None, None, None, 0), (None, 0, None, None)])
def test_vmap_over_any_argument(axes):
    arrays = [a if axis == 0 else a[0] for a, axis in zip(system(9, (4,)), axes, strict=True)]
    for i, x in enumerate(jax.vmap(solve_tridiagonal, axes)(*arrays)):
        member = [a[i] if a.ndim == 2 else a for a in arrays]
        np.testing.assert_allclose(x, dense_solve(*member), atol=1e-14)


@pytest.mark.parametrize(("platform", "has_loop"), [("cpu", True), ("cuda", False)])
def test_each_platform_gets_its_algorithm(platform, has_loop):
    gradient = jax.vmap(jax.grad(lambda *a: jnp.sum(solve_tridiagonal(*a) ** 2), argnums=1))
    exported = jax.export.export(jax.jit(gradient), platforms=[platform])(*system(33, (2,)))
    assert ("stablehlo.while" in exported.mlir_module()) == has_loop


@pytest.mark.parametrize(
    ("shapes", "message"),
    [
        ((4, 4, 3, 4), r"lower must have shape \(3,\)"),
        ((3, 4, 2, 4), r"upper must have shape \(3,\)"),
        ((3, 4, 3, (4, 2)), r"rhs must have shape \(4,\)"),
        ((3, (2, 4), 3, 4), "use jax.vmap"),
    ],
)
def test_wrong_shapes_are_named(shapes, message):
    with pytest.raises(InputError, match=message):
        solve_tridiagonal(*map(np.ones, shapes))
