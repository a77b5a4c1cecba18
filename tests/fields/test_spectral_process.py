import math

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import integrate

import pymc_reliability as pmr
from pymc_reliability.errors import InputError
from pymc_reliability.graph.model_function import model_function

T = 0.05 * np.arange(300)
# The spectrum of exp(-t²), one-sided and in rad/s.
TABLE = (omega := np.linspace(0, 15, 3000)), np.exp(-(omega**2) / 4) / np.sqrt(np.pi)


def bell(omega):
    return np.exp(-(omega**2) / 4) / np.sqrt(np.pi)


def covariance_with_first(t, spectrum, **options):
    with pm.Model() as model:
        function = model_function(model, pmr.SpectralProcess("x", t, spectrum, **options)[0])
    slope = function.limit_state().value_and_gradient(np.zeros((1, function.dim)))[1]
    return function.physical(slope)["x"][0]


@pytest.mark.parametrize(
    ("spectrum", "options"),
    [
        (bell, {}),
        (lambda omega: bell(omega) / 2, {"sides": 2}),
        (lambda f: 2 * np.pi * bell(2 * np.pi * f), {"unit": "Hz"}),
        (lambda omega: math.exp(-(omega**2) / 4) / math.sqrt(math.pi), {}),
        (TABLE, {}),
        (np.transpose(TABLE), {}),
        (pd.Series(TABLE[1], TABLE[0]), {}),
    ],
)
def test_each_convention_gives_the_covariance_and_no_repeat(spectrum, options):
    found = covariance_with_first(T, spectrum, **options)
    np.testing.assert_allclose(found, np.exp(-(T**2)), atol=1e-4)


@pytest.mark.parametrize("size", [400, 5000])
def test_a_slow_tail_keeps_its_variance(size):
    t = 0.02 * np.arange(size)
    found = covariance_with_first(t, lambda omega: 2 / np.pi / (1 + omega**2))
    np.testing.assert_allclose(found, np.exp(-t), atol=1e-3)


@pytest.mark.parametrize("seed", range(3))
def test_a_table_is_integrated_exactly(seed):
    rng = np.random.default_rng(seed)
    # Pieces of every width, a step at each end, and a faint line far above the sampling rate.
    omega = 0.3 + np.cumsum(10 ** rng.uniform(-7, 0.3, 60))
    omega = np.append(omega, [400, 400.001, 400.002])
    values = np.append(rng.random(59) / np.diff(omega[:60]) ** 0.5, [0, 0, 50, 50])
    found = covariance_with_first(T, (omega, values))

    def piece(i, lag):
        def line(x):
            return np.interp(x, omega[i : i + 2], values[i : i + 2])

        return integrate.quad(line, *omega[i : i + 2], weight="cos", wvar=lag)[0]

    lags = [0, 1, 2, 50, 299]
    exact = [sum(piece(i, T[k]) for i in range(len(omega) - 1)) for k in lags]
    np.testing.assert_allclose(found[lags], exact, atol=1e-7 * exact[0])


@pytest.mark.parametrize("as_function", [False, True])
def test_a_narrow_line_keeps_its_variance(as_function):
    f, t = np.arange(0, 100, 0.01), 0.001 * np.arange(100)
    power = 0.02 * np.exp(-((f / 40) ** 2))
    power[6000] += 100
    spectrum = (lambda at: np.interp(at, f, power, right=0)) if as_function else (f, power)
    exact = np.trapezoid(power * np.cos(2 * np.pi * f * t[:, None]), f)
    np.testing.assert_allclose(covariance_with_first(t, spectrum, unit="Hz"), exact, atol=2e-3)


@pytest.mark.parametrize(
    ("table", "options", "variance"),
    [(([-10, 0, 10], [0, 1, 0]), {"sides": 2}, 10), (([0, 10, 900], [1, 1, 1]), {"cutoff": 7}, 7)],
)
def test_a_table_with_two_sides_or_a_cutoff(table, options, variance):
    assert covariance_with_first(T, table, **options)[0] == pytest.approx(variance)


def test_white_noise_needs_a_cutoff():
    with pytest.raises(InputError, match=r"Nyquist frequency, 62\.83 rad/s"):
        covariance_with_first(T, lambda omega: 0.1)
    found = covariance_with_first(T, lambda omega: 0.1, cutoff=20)
    np.testing.assert_allclose(found, 2 * np.sinc(20 * T / np.pi), atol=1e-3)


@pytest.mark.parametrize(
    ("t", "spectrum", "options", "message"),
    [
        (40 * T, bell, {}, "too coarse"),
        (T**2, bell, {}, "even steps"),
        (T, lambda omega: bell(omega) - 0.1, {}, "not below 0"),
        (T, lambda omega: omega**-2, {}, "does not settle"),
        (T, lambda omega: pm.LogNormal("s") * bell(omega), {}, "no model variable"),
        (T, ([2, 1, 3], [1, 1, 1]), {}, "must rise"),
        (T, ([0, 1, 1 + 1e-9, 1 + 2e-9], [1, 1, -1, 1]), {}, "not below 0"),
        (T, ([0, 1, 1 + 1e-9, 1 + 2e-9], [1, 1, np.nan, 1]), {}, "must be finite"),
        (T, ([0, 1, 1e7, 1e7 + 1], [1, 0, 0, 1]), {}, "too coarse"),
        (T, ([-1, 0, 1], [1, 1, 1]), {}, "sides=2"),
        (T, ([0, 1, 2], [0, 0, 0]), {}, "variance is 0"),
        (T, ([0, 1, 2], [1, 1j, 1]), {}, "must be real"),
        (np.arange(9).astype("timedelta64[ms]"), bell, {}, "not dates"),
        (T, 3.0, {}, "a function, or a pair"),
        (T, bell, {"unit": "hertz"}, "unit must be"),
    ],
)
def test_what_cannot_work_is_refused(t, spectrum, options, message):
    with pytest.raises(InputError, match=message):
        covariance_with_first(t, spectrum, **options)
