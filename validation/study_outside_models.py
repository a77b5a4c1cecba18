"""The default estimate against plain ``pm.draw``, on models in other libraries' styles.

Give model names as arguments to run only those. A refusal is shown, but misses no target.
"""

import sys
import traceback
import warnings
from collections import Counter

import numpy as np
import pymc as pm
from pymc.distributions.mixture import MixtureTransformWarning
from pymc.distributions.shape_utils import change_dist_size
from pytensor.compile.mode import Mode
from pytensor.graph import ancestors, vectorize_graph
from pytensor.scan.op import Scan
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.op import RandomVariable

import pymc_reliability as pmr
from validation.outside_models import MODELS, build
from validation.tools import Targets

DRAWS = 100_000
DRAWS_ONE_BY_ONE = 20_000
# Nothing to compile, and no code shared with the Numba backend under test.
PYTHON = Mode("py", "fast_compile")


def draw_at_once(response):
    """One call of ``pm.draw``, with a leading axis on each variable that has no random parent."""
    roots = [
        rv
        for rv in ancestors([response])
        if is_random(rv) and not any(map(is_random, ancestors(rv.owner.inputs)))
    ]
    batch = {rv: change_dist_size(rv, DRAWS, expand=True) for rv in roots}
    return pm.draw(vectorize_graph(response, batch), random_seed=1, mode=PYTHON)


def is_random(variable):
    return (
        variable.owner is not None
        and isinstance(variable.owner.op, RandomVariable | pm.SymbolicRandomVariable)
        and isinstance(variable, TensorVariable)
    )


def draw(response):
    if any(x.owner and isinstance(x.owner.op, Scan) for x in ancestors([response])):
        return pm.draw(response, DRAWS, random_seed=1)  # a loop repays compiling
    try:
        return draw_at_once(response)
    except Exception:  # ragged shapes and some distributions cannot be vectorised
        return pm.draw(response, DRAWS_ONE_BY_ONE, random_seed=1, mode=PYTHON)


def reference(response):
    """The response's 0.99 quantile, the share of draws that reach it, and their number."""
    with warnings.catch_warnings(action="ignore"):
        draws = draw(response)
    threshold = np.nanquantile(draws, 0.99)
    # Ties in a discrete response put the share above 0.01.
    return threshold, np.mean(draws >= threshold), len(draws)


def judge(model, g, expected, draws):
    """The verdict on one estimate, and the grounds for it."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            dt = pmr.estimate(g, model=model, random_seed=1, progressbar=False)
        except pmr.ReliabilityError as error:
            verdict, text = "refused", str(error)
        except Exception:
            verdict, text = "FAILED", traceback.format_exc(limit=-4)
        else:
            pf, cov = float(dt["estimate"]["pf"]), float(dt["estimate"]["cov"])
            z = (pf - expected) / np.sqrt((pf * cov) ** 2 + expected * (1 - expected) / draws)
            verdict = "agrees" if abs(z) <= 4 else "FAILED"
            text = (
                f"pf {pf:.5f} against {expected:.5f} of {draws:,} draws, z {z:+.1f}, "
                f"{int(dt['estimate']['n_evals']):,} evaluations, status {dt.attrs['status']}"
            )
    stray = {
        f"{w.category.__name__}: {w.message}"
        for w in caught
        # Python hides what one library deprecates in another, and pm.draw meets the same.
        if not issubclass(w.category, pmr.ReliabilityWarning | DeprecationWarning)
    }
    return "FAILED" if stray else verdict, "; ".join([text, *sorted(stray)])


def run(name):
    try:
        with warnings.catch_warnings(action="ignore", category=MixtureTransformWarning):
            model, response = build(name)
    except pmr.ReliabilityError as error:
        return "refused", str(error)
    except Exception:  # the library's own inputs can fail as they are declared
        return "FAILED", traceback.format_exc(limit=-4)
    threshold, expected, draws = reference(response)
    return judge(model, threshold - response, expected, draws)


def main(names):
    if unknown := [name for name in names if name not in MODELS]:
        sys.exit(f"No such model: {', '.join(unknown)}. Choose from {', '.join(MODELS)}.")
    targets, counts = Targets(), Counter()
    for name in names:
        verdict, text = run(name)
        counts[verdict] += 1
        targets.check(f"{name}: {verdict}, {text}", verdict != "FAILED")
    print(f"       {', '.join(f'{verdict} {count}' for verdict, count in counts.items())}")
    targets.finish()


if __name__ == "__main__":
    main(sys.argv[1:] or list(MODELS))
