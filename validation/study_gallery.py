"""pf given data beside PyMC's posterior predictive, on models that played no part in tuning.

The limit is the predictive draws' own 99% point. Give parts of names to run some models alone.
"""

import sys
import warnings

import numpy as np
import pymc as pm

import pymc_reliability as pmr
from validation.gallery_models import MODELS
from validation.tools import Targets

REPEATS = 10

warnings.simplefilter("ignore")
targets = Targets()
for build in MODELS:
    if sys.argv[1:] and not any(part in build.__name__ for part in sys.argv[1:]):
        continue
    with pm.Model() as model:
        new = pm.Deterministic("predicted", build())
        fit = pm.sample(
            chains=2,
            cores=1,
            draws=2000,
            random_seed=1,
            quiet=True,
            compute_convergence_checks=False,
        )
        again = [x.name for x in model.free_RVs if x.name in ("new", "next", "y_new")]
        draws = fit["posterior"].to_dataset().drop_vars(["predicted", *again])
        draws = draws.isel(draw=np.repeat(np.arange(2000), REPEATS)).assign_coords(
            draw=np.arange(2000 * REPEATS)
        )
        found = pm.sample_posterior_predictive(
            draws, var_names=["predicted"], random_seed=1, progressbar=False
        )
        predicted = found["posterior_predictive"]["predicted"].values
        limit = np.quantile(predicted, 0.99, method="lower") + 1e-9
        # Blocks of neighbouring draws show the reference's own error.
        blocks = (predicted >= limit).reshape(40, -1).mean(axis=1)
        try:
            dt = pmr.estimate(limit - new, random_seed=1, progressbar=False)
        except Exception as error:
            targets.check(f"{build.__name__}: {error!r:.300}", False)
            continue
    ratio, cov = float(dt["estimate"]["pf"]) / blocks.mean(), float(dt["estimate"]["cov"])
    error = np.hypot(cov, blocks.std() / blocks.mean() / np.sqrt(39))
    sampler = dt["calibration"].attrs.get("sampler", "pm.sample")
    targets.check(
        f"{build.__name__}: {ratio:.2f} ± {error:.2f} of the reference, by {sampler}, "
        f"{dt.attrs['status']}",
        abs(np.log(ratio)) < 3 * error < 0.4,
    )
targets.finish()
