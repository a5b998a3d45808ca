import numpy as np
import pytest
from scipy import special

from islandpf.compiler.program import Program
from islandpf.compiler.values import apply, read

rng = np.random.default_rng(1)
LINE = np.r_[rng.normal(0, 2, 3000), rng.uniform(-38, 38, 3000), 0, 1, 2, -3, 1e-200, 1e150, -1e150, np.nan]
POSITIVE = np.r_[np.exp(rng.uniform(-20, 30, len(LINE) - 2)), 1, np.nan]
CASES = {
    **dict.fromkeys(("erf", "erfc", "ndtr", "log_ndtr", "expit"), (np.r_[LINE, np.inf, -np.inf],)),
    "gammaln": (np.r_[LINE, POSITIVE, np.inf],),
    "logit": (np.r_[rng.random(999), 0, 1, 2],),
    "xlogy": (np.where(rng.random(len(LINE)) < 0.1, 0, LINE), np.where(rng.random(len(LINE)) < 0.1, 0, POSITIVE)),
    "betaln": (np.exp(rng.uniform(-5, 7, 3000)), np.exp(rng.uniform(-5, 10, 3000))),
}


def compiled(function, arguments):
    def body(algebra):
        return [function(*(read(algebra, "state", row) for row in range(len(arguments))))]

    return Program(body, len(arguments), 1, 4, True, lambda count: count)(
        np.array(arguments), len(arguments[0]), np.ones(4)
    )[0]


@pytest.mark.parametrize("name", CASES)
def test_a_compiled_function_is_scipys(name):
    function = getattr(special, name)
    slack = {"gammaln": 1e-13, "betaln": 1e-9, "logit": 1e-15}.get(name, 1e-305)
    np.testing.assert_allclose(compiled(function, CASES[name]), function(*CASES[name]), rtol=5e-13, atol=slack)


def test_the_normal_quantile_reaches_far_into_the_tail():
    logs = -np.geomspace(np.log(2), 1e8, 999)
    ours = compiled(lambda log_p: apply("normal_quantile", log_p), [logs])
    np.testing.assert_allclose(special.log_ndtr(ours), logs, rtol=1e-13)
