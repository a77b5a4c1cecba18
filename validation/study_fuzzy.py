"""α-cuts of pf over seeds, by simulation and by the two surrogates."""

import numpy as np
from scipy import stats

import pymc_reliability as pmr
from models import linear_gaussian, shallow_foundation, shear_frame
from validation.tools import Targets, replicate

ALPHAS = [0, 0.5, 1]
FRAME = np.array([[3.477e-8, 0.0109], [3.78e-6, 1.626e-3], [1.231e-4, 1.231e-4]])


def linear_pf(alpha, side):
    mu, sigma = side * 0.5 * (1 - alpha), 1 + side * 0.2 * (1 - alpha)
    return stats.norm.sf((3 * np.sqrt(2) - 2 * mu) / (np.sqrt(2) * sigma))


def foundation_pf(alpha, side):
    """At the vertex that is plainly the extreme: Gauss-Hermite in the moduli, exact in the load."""
    reach = side * (1 - alpha)
    means = np.array([30, 100, 0.14]) + reach * np.array([-2, -10, 0.01])
    sigma = np.sqrt(
        np.log1p(((np.array([4.5, 15, 0.02]) + reach * np.array([0.5, 2, 0.002])) / means) ** 2)
    )
    z, weights = np.polynomial.hermite_e.hermegauss(24)
    sand, gravel, load = (means * np.exp(sigma * np.append(z, 0)[:, None] - sigma**2 / 2)).T
    flexibility = np.vectorize(shallow_foundation.settlement)(sand[:-1, None], gravel[:-1], 1.0)
    chances = stats.norm.sf(np.log(0.07 / flexibility / load[-1]) / sigma[2])
    return weights @ chances @ weights / (2 * np.pi)


def cuts_of(pf):
    return np.array([[pf(alpha, side) for side in (-1, 1)] for alpha in ALPHAS])


def over_seeds(model, exact, seeds, approach, max_evals, **settings):
    settings |= {"max_evals": max_evals, "target_cov": None, "progressbar": False}

    def run(seed):
        return pmr.membership("g", ALPHAS, approach, model=model, random_seed=seed, **settings)

    found = replicate(run, exact, seeds)
    text = (
        f"{approach}, {seeds} seeds of {found.n_evals.max():,} evaluations: RMSE "
        f"{found.rmse.ravel()[:5].round(3)}, coverage {found.coverage.ravel()[:5].round(2)}, "
        f"{found.warned.sum()} warned"
    )
    return found, text


def main():
    targets, frame = Targets(), shear_frame.build_model()
    print("Columns: lower and upper at α = 0, lower and upper at α = 0.5, and α = 1.")
    found, text = over_seeds(frame, FRAME, 50, "auto", 60_000)
    targets.check(f"shear frame, {text}", (found.rmse <= 0.10) & (found.n_evals.max() <= 60_000))
    for approach in ("intervening", "linear"):
        print(f"       shear frame, {over_seeds(frame, FRAME, 10, approach, 10_000)[1]}")

    model, exact = linear_gaussian.build_model(), cuts_of(linear_pf)
    found, _ = over_seeds(model, exact, 1, "intervening", 10_000, method="form")
    text = f"linear Gaussian, intervening from FORM: largest error {found.rmse.max():.1g}"
    targets.check(text, found.rmse < 1e-3)

    model, exact = shallow_foundation.build_model(), cuts_of(foundation_pf)
    print(f"       foundation by quadrature: {exact.ravel()[:5]}")
    for approach, evals in (("auto", 20_000), ("double_loop", 40_000)):
        found, text = over_seeds(model, exact, 4, approach, evals)
        targets.check(f"foundation, {text}", found.rmse <= 0.10)
    print(f"       foundation, {over_seeds(model, exact, 4, 'intervening', 4000)[1]}")
    targets.finish()


if __name__ == "__main__":
    main()
