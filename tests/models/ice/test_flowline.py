import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_bvp
from scipy.ndimage import gaussian_filter1d

from jaxda.errors import InputError
from jaxda.models.ice import CalvingFront, Divide, Flowline, Geometry, Ice, PrescribedSpeed

YEAR = 31_556_926.0
RHO_G = 917 * 9.81

velocity = eqx.filter_jit(Flowline.velocity)


def grid(length, n, uneven=False):
    t = np.linspace(0, 1, n)
    return length * (t + uneven * 0.1 * np.sin(2 * np.pi * t))


def grounded(thickness, surface):
    return Geometry(thickness, surface, 1.0)


def marine_glacier(n=30):
    x = grid(200e3, n, uneven=True)
    return x, 1500 - 1200 * (x / x[-1]) ** 2, -200 - 500 * x / x[-1]


def linear_ssa_error(n, uneven):
    thickness, viscosity, beta, stress, ripple, k = 1000.0, 5e6, 200.0, 5e4, 0.5, 2 * np.pi / 40e3

    def exact(x):
        return stress / beta + ripple * stress * np.sin(k * x) / (
            beta + 4 * viscosity * thickness * k**2
        )

    x = grid(40e3, n, uneven)
    surface = 3000 - stress / (RHO_G * thickness) * (x - ripple * np.cos(k * x) / k)
    end = PrescribedSpeed(stress / beta)
    line = Flowline(x, Ice(viscosity=viscosity), end, end)
    sliding = velocity(line, grounded(thickness, surface), beta).sliding
    return np.max(np.abs(sliding / exact(np.asarray(line.edges)) - 1))


def van_der_veen_error(n, uneven):
    rate_factor, accumulation, inflow, flux = 1.4579e-25 * YEAR, 0.3, 50.0, 50.0 * 500
    c = rate_factor * (900 * 9.8 * 0.1 / 4) ** 3

    def exact(x):
        return (inflow**4 + c / accumulation * ((flux + accumulation * x) ** 4 - flux**4)) ** 0.25

    assert exact(200e3) == pytest.approx(303.854, abs=1e-3)
    x = grid(200e3, 8 * n, uneven)
    ice = Ice(rate_factor, density=900.0, water_density=1000.0, gravity=9.8)
    line = Flowline(x, ice, PrescribedSpeed(inflow), CalvingFront())
    geometry = ice.geometry((flux + accumulation * x) / exact(x), np.full(x.size, -2000.0))
    result = velocity(line, geometry, 1e4)
    assert not np.any(result.basal_drag)
    return np.max(np.abs(result.surface / exact(np.asarray(line.edges)) - 1))


@pytest.mark.parametrize("error", [linear_ssa_error, van_der_veen_error])
@pytest.mark.parametrize("uneven", [False, True])
def test_second_order_convergence_to_exact_solutions(error, uneven):
    coarse, fine = error(200, uneven), error(400, uneven)
    assert fine < 1e-4
    assert np.log2(coarse / fine) == pytest.approx(2, abs=0.1)


def test_weertman_tidewater_glacier_matches_a_collocation_solution():
    length, friction, hardness = 40e3, 1.2e4, 1.5e-17 ** (-1 / 3)
    thickness, surface = np.poly1d([-0.0125, 1000]), np.poly1d([-0.0125, 600])
    front = 9.81 / 2 * (917 * 500**2 - 1028 * 400**2)

    def slopes(x, y):
        speed, tension = y[0], 1e8 * y[1]
        divergence = friction * np.cbrt(speed) - RHO_G * thickness(x) * 0.0125
        return [(tension / (2 * thickness(x) * hardness)) ** 3, divergence / 1e8]

    x = grid(length, 1000)
    exact = solve_bvp(
        slopes,
        lambda a, b: [a[0] - 300, b[1] - front / 1e8],
        x,
        [300 + x / 100, np.ones_like(x)],
        tol=1e-8,
    )
    line = Flowline(x, upstream=PrescribedSpeed(300.0), friction_exponent=3.0)
    result = velocity(line, grounded(thickness(x), surface(x)), friction)
    np.testing.assert_allclose(result.sliding, exact.sol(line.edges)[0], rtol=2e-4)
    np.testing.assert_allclose(result.basal_drag, friction * np.cbrt(result.sliding), rtol=1e-9)


def test_deformation_of_a_frozen_slab():
    x, thickness, slope, a1, a2 = grid(50e3, 11), 2000.0, -0.004, 2e-4, 1.2 * 1e-16 * RHO_G**3
    line = Flowline(x, Ice(1e-16, fluidity=a1 / RHO_G), streams=np.zeros(11, bool))
    result = velocity(line, grounded(thickness, 3000 + slope * x), 1.0)
    linear, cubic = -a1 * slope * thickness**2 / 3, -a2 * slope**3 * thickness**4 / 3
    assert not np.any(result.sliding)
    assert result.surface[0] == 0
    np.testing.assert_allclose(result.depth_averaged[1:], linear + cubic)
    np.testing.assert_allclose(result.surface[1:], 3 / 2 * linear + 5 / 4 * cubic)


def test_only_streams_and_shelves_slide():
    x, thickness, bed = marine_glacier()
    line = Flowline(x, streams=(x > 100e3) & (bed + 917 / 1028 * thickness > 0))
    sliding = velocity(line, line.ice.geometry(thickness, bed), 500.0).sliding
    assert not np.any(sliding[line.edges < 95e3])
    assert np.all(sliding[line.edges > 105e3] > 0)


def test_a_mirrored_glacier_flows_the_other_way():
    x, thickness, bed = marine_glacier()
    line, mirror = Flowline(x), Flowline(-x[::-1], upstream=CalvingFront(), downstream=Divide())
    forward = velocity(line, line.ice.geometry(thickness, bed), 500.0)
    backward = velocity(mirror, line.ice.geometry(thickness[::-1], bed[::-1]), 500.0)
    np.testing.assert_allclose(forward.surface, -backward.surface[::-1], rtol=1e-9)


def test_the_bed_and_sides_hold_the_weight_and_the_pull_of_the_front():
    x, thickness, bed = marine_glacier()
    line = Flowline(x, upstream=CalvingFront(1.0), downstream=CalvingFront(0.25))
    result = velocity(line, line.ice.geometry(thickness, bed), 500.0, shelf_friction=3.0)
    excess = (result.basal_drag + result.side_drag - result.driving_stress)[1:-1] @ np.diff(x)
    assert excess == pytest.approx(0.75 * RHO_G * (1 - 917 / 1028) * thickness[-1] ** 2 / 2)


def test_the_grounding_line_lies_between_nodes():
    geometry = Ice(density=900.0, water_density=1000.0).geometry(
        jnp.array([700.0, 600.0, 200.0, 0.0]), jnp.full(4, -450.0)
    )
    np.testing.assert_allclose(geometry.grounded, [1, 0.25, 0])
    np.testing.assert_allclose(geometry.surface, [250, 150, 20, 0], atol=1e-12)


def test_open_water_beyond_a_shelf_acts_as_a_calving_front():
    x, thickness, bed = grid(50e3, 21), np.linspace(500, 300, 21), np.full(21, -2000.0)
    short, long = Flowline(x[:15]), Flowline(x)
    expected = velocity(short, short.ice.geometry(thickness[:15], bed[:15]), 0.0).sliding
    padded = velocity(long, long.ice.geometry(thickness * (x <= x[14]), bed), 0.0).sliding
    np.testing.assert_allclose(padded[:15], expected[:15], rtol=1e-9)


@pytest.mark.parametrize("exponent", [1.0, 3.0])
def test_converges_under_vmap_over_ten_orders_of_friction(exponent):
    rng = np.random.default_rng(0)
    x, thickness, bed = marine_glacier(120)
    noise = 4 * gaussian_filter1d(rng.normal(size=(3, 60, 120)), 4)
    thickness = np.maximum(thickness + 200 * noise[0] - rng.uniform(0, 600, (60, 1)), 0)
    friction = np.logspace(-2, 8, 60)[:, None] * 10 ** noise[1]
    line = Flowline(x, friction_exponent=exponent, max_iterations=40)
    solve = jax.vmap(lambda h, b, c: line.velocity(line.ice.geometry(h, b), c, throw=False))
    assert np.all(jax.jit(solve)(thickness, bed + 100 * noise[2], friction).converged)


def test_first_and_second_derivatives_match_finite_differences():
    x, thickness, bed = marine_glacier(12)
    weights, *direction = np.random.default_rng(0).normal(size=(6, 12))
    weights, direction = np.append(weights, 1), np.array(direction)

    def speed(change):
        ice = Ice(rate_factor=1.5e-17 * jnp.exp(change[0]))
        inflow = PrescribedSpeed(50 + change[1, 0])
        line = Flowline(x, ice, inflow, friction_exponent=3.0, tolerance=1e-13)
        geometry = ice.geometry(thickness + 10 * change[2], bed + 10 * change[3])
        return jnp.log(line.velocity(geometry, 1e4 * jnp.exp(change[4])).surface)

    @jax.jit
    def derivatives(step):
        gradient = jax.grad(lambda change: weights @ speed(change))
        value, slope = jax.jvp(speed, (step * direction,), (direction,))
        return value, slope, *jax.jvp(gradient, (step * direction,), (direction,))

    _, slope, gradient, curvature = derivatives(0.0)
    ahead, behind = derivatives(1e-5), derivatives(-1e-5)
    np.testing.assert_allclose(slope, (ahead[0] - behind[0]) / 2e-5, rtol=1e-6)
    np.testing.assert_allclose(np.vdot(gradient, direction), weights @ slope, rtol=1e-11)
    np.testing.assert_allclose(curvature, (ahead[2] - behind[2]) / 2e-5, rtol=1e-5, atol=1e-8)


@eqx.filter_jit
def gradients(line, thickness, bed):
    def cost(thickness, bed, friction):
        return jnp.sum(line.velocity(line.ice.geometry(thickness, bed), friction).surface ** 2)

    return jax.grad(cost, argnums=(0, 1, 2))(thickness, bed, jnp.full(bed.size, 1e4))


def test_gradients_vanish_for_ice_at_rest():
    line = Flowline(grid(1e4, 9), downstream=Divide(), friction_exponent=3.0)
    assert not np.any(np.array(gradients(line, np.full(9, 500.0), np.zeros(9))))


def test_arolla_has_finite_gradients_at_its_ice_free_ends(reference_data):
    x, bed, surface, _ = np.loadtxt(reference_data / "glaciers" / "arolla100.dat", unpack=True)
    line = Flowline(x, Ice(1e-16), CalvingFront(), CalvingFront(), friction_exponent=3.0)
    result = np.array(gradients(line, surface - bed, bed))
    assert np.all(np.isfinite(result))
    assert np.all(np.any(result != 0, axis=1))


def test_float32_agrees_with_float64():
    def solve():
        x, thickness, bed = map(jnp.asarray, marine_glacier(200))
        line = Flowline(x)
        return velocity(line, line.ice.geometry(thickness, bed), 500.0).surface

    with jax.enable_x64(False):
        single = solve()
    assert single.dtype == np.float32
    np.testing.assert_allclose(single, solve(), rtol=1e-3)


def test_failure_is_reported():
    x, thickness, bed = marine_glacier()
    line = Flowline(x, max_iterations=2)
    geometry = line.ice.geometry(thickness, bed)
    result = velocity(line, geometry, 500.0, throw=False)
    assert not result.converged
    assert np.all(np.isnan(result.surface))
    with pytest.raises(eqx.EquinoxRuntimeError, match="did not converge in 2 iterations"):
        velocity(line, geometry, 500.0)
    solution = velocity(Flowline(x), geometry, 500.0).sliding
    assert velocity(line, geometry, 500.0, guess=solution).converged


def test_bad_input_is_named():
    with pytest.raises(InputError, match="strictly increasing"):
        Flowline([0.0, 2.0, 1.0])
    with pytest.raises(InputError, match="downstream must be"):
        Flowline([0.0, 1.0, 2.0], downstream="front")
    with pytest.raises(InputError, match=r"friction must be one number or have shape \(3,\)"):
        Flowline([0, 1, 2]).velocity(grounded(1.0, 1.0), np.ones(4))
