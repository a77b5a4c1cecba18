import numpy as np
import pytest
from scipy import signal

import pymc_reliability as pmr
from models import quarter_car, shallow_foundation


def test_quarter_car_against_scipys_simulation():
    ks, cs, ms, mu, kt = 480.0, 1900.0, 325.0, 60.0, 2400.0
    height = 1e-3 * np.sin(np.arange(1001) / 30 + 1) ** 3
    body = np.array([-ks, ks, -cs, cs]) / ms
    wheel = np.array([ks, -ks - kt, cs, -cs]) / mu
    system = (
        [[0, 0, 1, 0], [0, 0, 0, 1], body, wheel],
        [[0], [0], [0], [kt / mu]],
        [np.array([1, -1, 0, 0]) / 0.0035, body / 0.028],
        [[0], [0]],
    )
    response = signal.lsim(system, height, 0.005 * np.arange(1001), [height[0], height[0], 0, 0])[1]
    found = quarter_car.peak_utilisation(*np.array([ks, cs, ms, mu, kt]), height)
    assert found.eval(mode="FAST_COMPILE") == pytest.approx(np.abs(response).max(), rel=1e-8)


def test_quarter_car_bounds():
    settings = {"max_evals": 20_000, "target_cov": None, "progressbar": False}
    with quarter_car.build_model():
        found = pmr.bounds("g", random_seed=0, **settings)["estimate"]
    assert (found["cov"] < 0.05).all() and found["n_evals"] <= 20_000
    assert np.all(np.abs(found["pf"] / [6.856e-3, 0.01625] - 1) < 3.5 * found["cov"])


def test_foundation_under_a_load_of_full_width_is_in_one_dimensional_compression():
    def strain(modulus, poisson):
        return 0.14 * (1 + poisson) * (1 - 2 * poisson) / (1 - poisson) / modulus

    found = shallow_foundation.settlement(30, 100, 0.14, half_width=60)
    assert found == pytest.approx(9 * strain(30, 0.3) + 21 * strain(100, 0.25))


@pytest.mark.filterwarnings("ignore:.*Raise max_evals:pymc_reliability.ReliabilityWarning")
def test_foundation_agrees_with_the_double_loop():
    settings = {"target_cov": None, "progressbar": False, "random_seed": 1, "max_evals": 9000}
    with shallow_foundation.build_model():
        auto, loop = (
            pmr.membership("g", 0, approach, **settings)["estimate"]
            for approach in ("auto", "double_loop")
        )
    error = np.hypot(auto["cov"], loop["cov"])
    assert (error < 0.08).all()
    assert (np.abs(auto["pf"] / loop["pf"] - 1) < 4 * error).all()
