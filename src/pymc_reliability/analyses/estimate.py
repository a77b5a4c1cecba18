"""The main verb: the probability of failure."""

from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph import Variable

from pymc_reliability.analyses.failed_evaluations import bound_failed
from pymc_reliability.analyses.session.arguments import Checkpoint, Seed, TargetCov
from pymc_reliability.analyses.session.session import Session
from pymc_reliability.core.budget import Budget
from pymc_reliability.core.estimate import Estimate
from pymc_reliability.errors import EvaluationError, InputError
from pymc_reliability.estimators.auto import Auto
from pymc_reliability.estimators.solve import solve
from pymc_reliability.graph.backends.batched import Backend
from pymc_reliability.graph.model_function import model_function
from pymc_reliability.results.tree import posterior_group

_BEFORE_DATA_EVALS = 1400


def estimate(
    g: Variable | str,
    method: Any = "auto",
    *,
    posterior: Any = None,
    fit: Any = None,
    on_error: Literal["raise", "bound"] = "raise",
    model: pm.Model | None = None,
    random_seed: Seed = None,
    chains: int | None = None,
    cores: int | None = None,
    progressbar: bool = True,
    max_evals: int | None = None,
    target_cov: TargetCov = "auto",
    executor: Any = None,
    checkpoint: Checkpoint = None,
    backend: Backend | None = None,
) -> xr.DataTree:
    """The probability that ``g ≤ 0``, given the model's data if it has any.

    Parameters
    ----------
    g : TensorVariable or str
        The limit state, a scalar variable of the model, or its name.
    method : str or settings object
        ``"auto"``, ``"active"``, ``"subset"``, ``"importance"``, ``"line"``, ``"monte_carlo"``,
        ``"form"``, ``"sorm"``, or settings such as ``pmr.Subset(draws=2000)``. Line sampling, FORM
        and SORM cannot work with data or a posterior.
    posterior : DataTree, Dataset or path, optional
        An existing calibration. Variables found in it come from its draws, and the likelihood
        is not evaluated.
    fit : DataTree or path, optional
        What ``pm.sample`` gave for this very model and its data. It saves fitting the model again,
        and unlike ``posterior`` it is extended into its tail by the model's log density.
    on_error : {"raise", "bound"}
        What to do where g is NaN or its solver fails: stop and show the input, or count such
        points both as safe and as failed and report the two values as bounds.
    model : Model, optional
        By default the model whose ``with`` block is open.
    random_seed : int, sequence of int or Generator, optional
        The tree records a seed that repeats the result, whether or not one is given.
    chains : int, optional
        Independent runs; 4 by default.
    cores : int, optional
        Processes to use; 1 by default. The random numbers do not depend on it.
    progressbar : bool
        Whether to show progress.
    max_evals : int, optional
        A strict cap on evaluations of g, for all chains together. A gradient counts as two.
        By default 100,000, or a million for Monte Carlo. Subset simulation has no cap unless it
        has a target, and then a million. Evaluations of the likelihood are counted apart, in
        ``n_likelihood_evals``. Active learning counts solver calls, by default up to 300, and
        ``"auto"`` chooses it for a black box with a cap of at most 1,000.
    target_cov : float, None or "auto"
        Stop at this coefficient of variation. ``None`` spends the whole cap. ``"auto"`` is 0.05,
        except for subset simulation or a method with ``draws``, which then make ``chains`` runs.
    executor : concurrent.futures.Executor or dask Client, optional
        Where to run solver calls or chains.
    checkpoint : path, optional
        A file that lets the same call go on after an interruption.
    backend : {"numba", "numpy"}, optional
        By default Numba where it repays its compile time: tens of millions of evaluations, or a
        ``scan`` that can stop early or cannot take a whole batch in each step.

    Returns
    -------
    DataTree
        pf in ``estimate``, what may be believed about it in ``posterior``, and the inputs given
        failure in ``failure``. A ``status`` other than ``"ok"`` comes with a warning. With
        data, ``estimate`` also holds ``log_evidence``.
    """
    if on_error not in ("raise", "bound"):
        raise InputError(f'on_error must be "raise" or "bound", not {on_error!r}.')
    session = Session(
        "estimate",
        g,
        model=model,
        method=method,
        random_seed=random_seed,
        chains=chains,
        cores=cores,
        progressbar=progressbar,
        max_evals=max_evals,
        target_cov=target_cov,
        executor=executor,
        checkpoint=checkpoint,
        backend=backend,
        posterior=posterior,
        fit=fit,
        options={"on_error": on_error},
    )
    if on_error == "bound":
        return bound_failed(session)
    with session:
        limit_state = session.limit_state(session.function())

        def analysis() -> tuple[Estimate | None, Estimate]:
            cap = session.method.with_cap(session.budget(session.max_evals)).max_evals
            before = _before_data(session, cap)
            return before, session.solve(limit_state, cap and cap - session.n_evals)

        before, found = session.run(analysis, lambda: limit_state)
        groups = session.groups_of(replace(found, n_evals=session.n_evals), limit_state)
    if before is not None and before.found_failure:
        groups["calibration"] = xr.Dataset({"prior_pf": before.pf})
        groups["before_data"] = posterior_group(before.posterior)
    return session.finish(
        groups,
        f"The probability that {limit_state.function.name} ≤ 0.",
        found.warnings,
        found.notes,
        method_used=found.method,
    )


def _before_data(session: Session, cap: int | None) -> Estimate | None:
    """pf under the prior, roughly, for ``plot_updating``."""
    size = int(min(_BEFORE_DATA_EVALS, (cap or np.inf) / 10))
    if (prior := session.evidence.before) is None or size < Auto.min_evals:
        return None
    function = model_function(session.model, session.g, coordinates=prior)
    budget = Budget(
        1, size, 0.1, report=lambda _, count: session.charge("pf before the data", count)
    )
    try:
        return solve(session.rng.spawn(1)[0], session.limit_state(function), Auto(), budget)
    except EvaluationError:  # g may be undefined where only the prior reaches
        return None
