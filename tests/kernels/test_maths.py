import numba
import numpy as np
import pytest

from islandpf.kernels import maths

rng = np.random.default_rng(1)
ANGLES = np.r_[rng.uniform(-10, 10, 10**5), rng.uniform(-1e9, 1e9, 10**4), np.arange(1, 999) * np.pi / 2]
POSITIVE = np.r_[np.exp(rng.uniform(-744, 709, 10**5)), rng.uniform(0.5, 2, 10**5), 1 + rng.normal(0, 1e-9, 99)]
ARGUMENTS = {
    "exp": np.r_[rng.uniform(-750, 712, 10**5), rng.uniform(-1, 1, 10**5), 1e300, -1e300],
    "expm1": np.r_[rng.uniform(-2, 2, 10**5), rng.uniform(-750, 712, 10**4), rng.normal(0, 1e-9, 99)],
    "log": np.r_[POSITIVE, -1.0, 1.7e308],
    "log1p": np.r_[POSITIVE, -rng.uniform(0, 1, 10**4), -1.0, -2.0],
    "sin": ANGLES,
    "cos": ANGLES,
    "tan": ANGLES,
    "tanh": np.r_[rng.normal(0, 3, 10**5), rng.normal(0, 1e-9, 99), 400, -400],
    "arctan": np.r_[rng.standard_cauchy(10**5), POSITIVE],
}
SPECIAL = [0.0, -0.0, 5e-324, 1e-310, 1.0, np.inf, -np.inf, np.nan]


def mapped(function):
    @numba.njit(error_model="numpy")
    def over(x, out):
        for i in range(len(x)):
            out[i] = function(x[i])
        return out

    return lambda x: over(x, np.empty_like(x))


@pytest.mark.parametrize("name", ARGUMENTS)
def test_within_4_ulp_of_numpy(name):
    x = np.r_[ARGUMENTS[name], SPECIAL]
    with np.errstate(all="ignore"):
        expected = getattr(np, name)(x)
    ours, finite = mapped(getattr(maths, name))(x), np.isfinite(expected)
    np.testing.assert_array_equal(ours[~finite], expected[~finite])
    np.testing.assert_array_max_ulp(ours[finite], expected[finite], 4)


def test_a_weight_is_an_exponential_or_zero():
    weight, x = mapped(maths.weight), rng.uniform(-699, 0, 10**5)
    np.testing.assert_allclose(weight(x), np.exp(x), rtol=1e-11)
    assert weight(np.array([0.0, -701, -1e300, -np.inf, np.nan])).tolist() == [1, 0, 0, 0, 0]


def test_an_angle_without_a_phase_gives_nan():
    assert np.isnan(mapped(maths.sin)(np.array([2 * maths.LARGEST_ANGLE]))).all()


def test_the_functions_for_draws_keep_their_bounds():
    u = np.r_[rng.random(10**5), 2.0**-53, 1 - 2.0**-53]
    np.testing.assert_allclose(mapped(maths.log_of_draw)(u), np.log(u), rtol=1e-10)
    np.testing.assert_allclose(mapped(maths.sin_of_half_turn)(u - 0.5), np.sin(np.pi * (u - 0.5)), rtol=1e-11)
    exact = np.where(u < 0.5, -1, 1) / np.tan(np.pi * np.minimum(u, 1 - u))
    np.testing.assert_allclose(mapped(maths.cauchy)(u), exact, rtol=1e-10, atol=1e-14)


@pytest.mark.parametrize("name", ["power", "arctan2"])
def test_a_function_of_two_numbers_is_numpys_at_every_edge(name):
    edges = [0.0, -0.0, 1, -1, 2, -2, 3, -3, 0.5, -0.5, 10, 1e-310, 1e300, np.inf, -np.inf, np.nan]
    a, b = np.hstack([np.reshape(np.meshgrid(edges, edges), (2, -1)), rng.normal(0, 5, (2, 10**5))])
    function = getattr(maths, name)
    ours = numba.vectorize(lambda x, y: function(x, y))
    with np.errstate(all="ignore"):
        ours, expected = ours(a, b), getattr(np, name)(a, b)
        ulps = 4 + 5 * np.nan_to_num(abs(np.log(abs(expected))), posinf=0) * (name == "power")
        assert np.all(
            (ours == expected)
            | (abs(ours - expected) <= ulps * np.spacing(abs(expected)))
            | (np.isnan(ours) & np.isnan(expected))
        )
    whole = (expected == np.rint(expected)) & (abs(expected) < 1e12)
    np.testing.assert_array_equal(ours[whole], expected[whole])
