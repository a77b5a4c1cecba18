"""With fixed probabilities, logic on events gives pf exactly."""

import itertools

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_reliability as pmr
from pymc_reliability.estimators.diagrams import building
from validation.random_trees import ladder, random_tree

QUIET = {"random_seed": 0, "progressbar": False}
P = np.array([0.01, 0.2, 0.003, 0.05, 0.4, 0.02])
STATES = np.array(list(itertools.product([0, 1], repeat=len(P))))
CHANCES = np.where(STATES, P, 1 - P).prod(axis=1)
LINKS = np.array([[0, 1], [0, 2], [1, 2], [2, 1], [1, 3], [2, 3]])


def exact_pf(g, **options):
    dt = pmr.estimate(g, **QUIET | options)
    assert dt.attrs["method_used"] == "exact"
    assert float(dt["estimate"]["cov"]) == 0
    return float(dt["estimate"]["pf"])


def connected(x, m):
    """By powers of the adjacency matrix."""
    if m is np:
        links = np.eye(4)
        links[*LINKS.T] = 1 - x
    else:
        links = pt.eye(4)[*LINKS.T].set(1 - x)
    return (links @ links @ links)[0, 3]


# Each takes the events, and NumPy or PyTensor.
WRITINGS = {
    "bitwise": lambda x, m: 0.5 - ((x[0] & x[1]) | (x[2] & (x[3] | x[4]))),
    "not": lambda x, m: 0.5 - ((x[0] > 0) & ~(x[1] > 0) | ((x[2] > 0) ^ (x[3] > 0))),
    "products": lambda x, m: (1 - x[0] * x[1]) * (1 - x[2:5].prod()),
    "min and max": lambda x, m: 0.5 - m.maximum(m.minimum(x[0], x[1]), x[2:].min()),
    "any and all": lambda x, m: 0.5 - x.reshape((2, 3)).any(axis=0).all(),
    "sum": lambda x, m: 2.5 - x.sum(),
    "mean": lambda x, m: 0.5 - x.mean(),
    "weighted sum": lambda x, m: (1 - x) @ np.array([3.0, 1.5, 2, 4, 1, 2.25]) - 7.5,
    "switch": lambda x, m: m.where(x[0], 1 - x[1] - x[2], 3 - x.sum()),
    "table": lambda x, m: (
        m.asarray(np.array([5.0, 3, 0, -1]))[x[:3].sum()]
        if m is np
        else pt.constant([5.0, 3, 0, -1])[x[:3].sum()]
    ),
    "runs": lambda x, m: 1.5 - (x[1:] + x[:-1]).max(),
    "running total": lambda x, m: (2 + m.cumsum(0.5 - 2 * x)).min(),
    "functions": lambda x, m: m.sqrt(6.0 - x.sum()) * m.exp(-1.0 * x[0]) - 0.8,
    "stacked": lambda x, m: 1.5 - m.concatenate([m.stack([x[0], x[5]]), x[[2, 2]]]).sum(),
    "flow": lambda x, m: m.minimum(4 - 2 * x[0] - 2 * x[1], 3 - 3 * x[2]) + (2 - x[3:]).min() - 2,
    "network": connected,
}


@pytest.mark.parametrize("writing", WRITINGS)
def test_what_people_write(writing):
    margin = WRITINGS[writing]
    right = CHANCES[[margin(x, np) <= 0 for x in STATES]].sum()
    with pm.Model():
        assert exact_pf(margin(pm.Bernoulli("down", P), pt)) == pytest.approx(right, rel=1e-12)


@pytest.mark.parametrize("seed", range(18))
def test_generated_trees_against_enumeration(seed):
    tree = random_tree(seed, events=(12, 17))
    assert exact_pf("g", model=tree.model()) == pytest.approx(tree.by_enumeration(), rel=1e-10)


def test_shared_gates_at_two_hundred_stages():
    tree, right = ladder(200, 1e-3)
    assert exact_pf("g", model=tree.model()) == pytest.approx(right, rel=1e-10)


@pytest.mark.parametrize(("k", "n", "p"), [(6, 20, 0.01), (60, 120, 0.1), (30, 30, 1e-9)])
def test_votes(k, n, p):
    with pm.Model():
        found = exact_pf(k - 0.5 - pm.Bernoulli("down", p, shape=n).sum())
    assert found == pytest.approx(stats.binom.sf(k - 1, n, p), rel=1e-10, abs=0)


def test_systems_of_events_and_of_lifetimes():
    with pm.Model():
        life = pm.Weibull("life", 1.5, 4000, shape=12)
        vote = pmr.k_out_of_n("vote", 4, *(life[i] - 100 for i in range(12)))
        both = pmr.parallel("both", *(0.5 - pm.Bernoulli(name, 1e-4) for name in "ab"))
        dt = pmr.estimate(pmr.series("g", vote, both), **QUIET)
    by_vote = stats.binom.sf(3, 12, stats.weibull_min.cdf(100, 1.5, scale=4000))
    assert float(dt["estimate"]["pf"]) == pytest.approx(by_vote + 1e-8 * (1 - by_vote), rel=1e-9)
    share = dt["subsystems"]["share"].sel(subsystem="vote")
    assert float(share) == pytest.approx(by_vote / (by_vote + 1e-8), abs=0.04)


def test_a_lifetime_against_two_times():
    early, late = stats.expon.cdf([10, 50], scale=1e4)
    with pm.Model():
        life, spare = pm.Exponential("life", 1e-4), pm.Bernoulli("spare_fails", 0.03)
        found = exact_pf(0.5 - ((life < 10) | ((life < 50) & (spare > 0))))
    assert found == pytest.approx(early + (late - early) * 0.03, rel=1e-10)


def test_categorical_states_against_a_random_demand():
    chances, capacity = np.array([0.97, 1e-4, 0.0299]), np.array([10.0, 0.0, 6.0])
    with pm.Model():
        state = pm.Categorical("state", chances, shape=3)
        found = exact_pf(pt.constant(capacity)[state].sum() - pm.Gumbel("demand", 8, 0.8))
    right = sum(
        chances[list(each)].prod() * stats.gumbel_r.sf(capacity[list(each)].sum(), 8, 0.8)
        for each in np.ndindex(3, 3, 3)
    )
    assert found == pytest.approx(right, rel=1e-9)


def test_an_event_that_changes_the_chances_of_others():
    with pm.Model():
        flood = pm.Bernoulli("flood", 1e-3)
        pumps = pm.Bernoulli("pumps", pt.switch(flood, 0.3, 0.002), shape=3)
        life = pm.Exponential("life", 1e-5 + 1e-2 * flood)
        found = exact_pf(0.5 - (pumps.all() | (life < 1) & (pumps[0] > 0)))

    def given(p, rate):
        return p * (1 - (1 - p**2) * np.exp(-rate))

    assert found == pytest.approx(1e-3 * given(0.3, 1.001e-2) + 0.999 * given(0.002, 1e-5))


def test_counts():
    with pm.Model():
        lost = pm.Binomial("lost", 8, 0.01) + 2 * pm.Binomial("large", 3, 0.02)
        found = exact_pf(0.5 - ((lost >= 5) | (pm.Poisson("shocks", 0.1) >= 4)))
    few = sum(stats.binom.pmf(k, 3, 0.02) * stats.binom.cdf(4 - 2 * k, 8, 0.01) for k in range(3))
    assert found == pytest.approx(1 - few * stats.poisson.cdf(3, 0.1), rel=1e-9)


def test_it_follows_the_data():
    with pm.Model():
        down = pm.Bernoulli("down", pm.Data("p", 0.01), shape=9)
        g = pm.Data("needed", 3.0) - 0.5 - down.sum()
        for needed, p in [(3, 0.01), (5, 0.01), (5, 0.1)]:
            pm.set_data({"needed": needed, "p": p})
            assert exact_pf(g) == pytest.approx(stats.binom.sf(needed - 1, 9, p))


def test_a_tree_that_cannot_fail_says_so():
    with pm.Model(), pytest.warns(pmr.ReliabilityWarning, match="No combination"):
        assert (
            pmr.estimate(3.5 - pm.Bernoulli("down", 0.1, shape=3).sum(), **QUIET)["estimate"]["pf"]
            == 0
        )


def test_rounding_at_a_threshold_is_the_graphs_own():
    """Sums of tenths tie with the limit, on one side or the other by their order."""

    def margin(down):
        return 0.6 - sum(k * down[i] for i, k in enumerate([0.1, 0.2, 0.3, 0.1, 0.7, 0.4]))

    with pm.Model():
        down = pm.Bernoulli("down", P)
        dt = pmr.estimate(margin(down), **QUIET)
    assert float(dt["estimate"]["pf"]) == pytest.approx(CHANCES[margin(STATES.T) <= 0].sum())


def test_a_diagram_that_is_too_large_gives_way_to_sampling(monkeypatch):
    monkeypatch.setattr(building, "MOST_NODES", 30)
    with pm.Model():
        dt = pmr.estimate(3.5 - pm.Bernoulli("down", 0.01, shape=14).sum(), **QUIET)
    assert "diagram grew beyond" in dt.attrs["notes"]
    assert float(dt["estimate"]["pf"]) == pytest.approx(stats.binom.sf(3, 14, 0.01), rel=0.15)


@pytest.mark.parametrize("cap", [200, 1000])
def test_a_small_cap_only_limits_the_draws(cap):
    with pm.Model():
        dt = pmr.estimate(2.5 - pm.Bernoulli("down", P).sum(), max_evals=cap, **QUIET)
    assert dt.attrs["method_used"] == "exact"
    assert dt["estimate"]["n_evals"] <= cap
