"""A 30 × 30 heat map against the time that its run takes to compile with Numba."""

import time

import matplotlib
import numpy as np
import pymc as pm

import pymc_reliability as pmr
from models import slab
from validation.tools import Targets


def seconds(call):
    start = time.process_time()
    call()
    return time.process_time() - start


def main():
    matplotlib.use("agg")
    model, options = slab.build_model(), {"random_seed": 1, "progressbar": False}
    dt = pmr.tail_cdf("R", model=model, **options)
    first, later = (
        seconds(lambda: pmr.tail_cdf("R", model=model, backend="numba", **options))
        for _ in range(2)
    )
    mean, cov = np.linspace(0.01, 0.06, 30), np.linspace(0.1, 0.3, 30)
    loads = pmr.from_moments(None, pm.Gumbel, mean=mean[:, None] + 0.005, cov=cov)
    pmr.plot_curve(dt)  # so that importing matplotlib's parts is not timed
    times = {
        "plot_states": seconds(lambda: pmr.plot_states(dt, target=1e-4)),
        "integrate, with c.o.v.": seconds(lambda: pmr.integrate(dt, loads)),
    }
    targets, compiling = Targets(), first - later
    print(f"       the run takes {later:.2f} s, after {compiling:.2f} s of compiling")
    for name, taken in times.items():
        text = f"{name}: {taken:.2f} s, {taken / compiling:.2f} of the compile time"
        targets.check(text, taken < compiling)
    targets.finish()


if __name__ == "__main__":
    main()
