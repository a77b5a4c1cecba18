"""Comparisons with an exact answer, whose tolerance the result under test cannot widen."""

import numpy as np

# The default target_cov is 0.05, and a run that misses it warns.
ON_TARGET = 0.06
# Four default subset runs have an RMSE of 0.2 to 0.3 near a pf of 1e-6 (see the benchmarks),
# and the c.o.v. that they state varies by half of that.
SUBSET = 0.55
# Subset runs along a curve, or from a posterior, state about 1.5 times as much.
SLOW_SUBSET = 0.8
# What a result with no error may still differ by.
ROUNDING = 1e-9


def assert_accurate(result, exact, max_cov=ON_TARGET, slack=0.0):
    """``pf`` lies within four of its standard errors of ``exact``, and those are small."""
    pf, cov = np.asarray(result["pf"]), np.asarray(result["cov"])
    assert np.all(cov < max_cov), f"a c.o.v. of {cov.max():.3g} is not below {max_cov}"
    errors = np.abs(np.log(pf / np.asarray(exact)))
    allowed = 4 * np.sqrt(np.log1p(cov**2)) + slack + ROUNDING
    assert np.all(errors <= allowed), f"pf is {pf} with a c.o.v. of {cov}, and not {exact}"


def assert_unbiased(ratios, max_rmse):
    """Estimates over the exact value, by seed on the first axis, average 1 and scatter little."""
    ratios = np.asarray(ratios)
    rmse = np.sqrt(np.mean((ratios - 1) ** 2, axis=0))
    assert np.all(rmse < max_rmse), f"an RMSE of {rmse} is not below {max_rmse}"
    # A few seeds can agree by chance, so their spread has a floor.
    error = np.maximum(ratios.std(axis=0, ddof=1), max_rmse / 3) / np.sqrt(len(ratios))
    assert np.all(np.abs(ratios.mean(axis=0) - 1) < 4 * error), f"the mean is {ratios.mean(axis=0)}"
