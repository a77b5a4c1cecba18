import math

import numpy as np
import pandas as pd
import pymc as pm
import pytest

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
        (T, 3.0, {}, "a function, or a pair"),
        (T, bell, {"unit": "hertz"}, "unit must be"),
    ],
)
def test_what_cannot_work_is_refused(t, spectrum, options, message):
    with pytest.raises(InputError, match=message):
        covariance_with_first(t, spectrum, **options)
