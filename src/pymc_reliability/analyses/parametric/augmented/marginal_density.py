"""The marginal density of the inputs in augmented space, Δ(x) = ∫ f(x | θ) φ(θ) dθ."""

from functools import cache
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.special import exp1, logsumexp

from pymc_reliability.analyses.parametric.augmented.augmented_space import Instrumental
from pymc_reliability.core.arrays import Array, blocks

# Families whose first parameter shifts x, or log x.
_LOCATION = ("Normal", "LogNormal", "Gumbel", "GumbelMin", "Logistic", "Laplace", "Cauchy", "Moyal")
# Primes, tried in turn until the rule resolves the integrand or takes this many densities.
_LATTICE_SIZES = (61, 509, 4093)
_LATTICE_WORK = 2e8
# A rule resolves the integrand if the sample's own node holds less than this part of the sum.
_OWN_SHARE = 0.3


class Factors(Protocol):
    """f(x | θ) as a product, as ``graph.densities.Densities`` gives it."""

    def terms(self, x: Array, theta: Array) -> Array: ...

    def law_of_term(self, term: int, x: Array, theta: Array) -> tuple[Any, list[Array]] | None: ...


class MarginalDensity(NamedTuple):
    """log Δ by sample, the count of factors found each way, and whether the rule was too coarse."""

    log_density: Array
    closed_forms: int
    quadratures: int
    coarse: bool


class _Group(NamedTuple):
    axes: Array
    terms: Array


def marginal_density(
    factors: Factors, instrumental: Instrumental, x: Array, levels: Array, weight: Array
) -> MarginalDensity:
    """Δ at samples that were drawn with these ``levels``. It is a product over groups of θ."""
    if not len(x):
        return MarginalDensity(np.empty(0), 0, 0, False)
    own = factors.terms(x, instrumental.theta(levels))
    total, closed, remaining = np.zeros(len(x)), 0, []
    for group in _groups(factors, instrumental, x, levels, own):
        if not len(group.axes):
            total += own[:, group.terms].sum(axis=1)
        elif (exact := _closed_form(factors, instrumental, x, levels, group)) is not None:
            total, closed = total + exact, closed + 1
        else:
            remaining.append(group)
    if not remaining:
        return MarginalDensity(total, closed, 0, False)
    for size in _LATTICE_SIZES:
        if size > _LATTICE_SIZES[0] and size * own.size > _LATTICE_WORK:
            break
        log_mean, share = _lattice_rule(factors, instrumental, x, levels, remaining, size)
        crowding = np.average(share, axis=0, weights=weight).max()
        if crowding < _OWN_SHARE:
            break
    return MarginalDensity(
        total + log_mean, closed, len(remaining), bool(crowding > 2 * _OWN_SHARE)
    )


def _groups(
    factors: Factors, instrumental: Instrumental, x: Array, levels: Array, own: Array
) -> list[_Group]:
    """Axes belong together if some factor changes with both."""
    size, count = levels.shape[1], own.shape[1]
    links = np.zeros((size + count, size + count), dtype=bool)
    for axis in range(size):
        moved = levels.copy()
        moved[:, axis] = (moved[:, axis] + 0.5) % 1
        other = factors.terms(x, instrumental.theta(moved))
        links[axis, size:] = ~np.isclose(other, own, 1e-12, 1e-12, equal_nan=True).all(axis=0)
    _, label = connected_components(links, directed=False)
    return [
        _Group(np.flatnonzero(label[:size] == k), np.flatnonzero(label[size:] == k))
        for k in np.unique(label[size:])
    ]


def _closed_form(
    factors: Factors, instrumental: Instrumental, x: Array, levels: Array, group: _Group
) -> Array | None:
    """For one input whose location, or whose normal scale, is linear in one uniform θ."""
    box = instrumental.box
    if len(group.axes) > 1 or len(group.terms) > 1 or instrumental.moving[box.free[group.axes[0]]]:
        return None
    found = [
        factors.law_of_term(int(group.terms[0]), x, theta)
        for theta in (box.lower, box.upper, instrumental.theta(levels))
    ]
    if found[0] is None or (law := found[0][0]).name not in _LOCATION:
        return None
    low, high, own = (np.array(each[1]) for each in found if each)
    if not np.allclose(own, low + levels[:, group.axes[0]] * (high - low), 1e-11, 0):
        return None
    value, location, scale = low
    _, shift, widening = high - low
    with np.errstate(all="ignore"):
        if not widening.any() and (np.abs(shift) > 1e-4 * scale).all():
            a, b = law.tails(*low), law.tails(*high)
            density = np.abs(np.where(a[0] < 0.5, a[0] - b[0], a[1] - b[1]) / shift)
        elif not shift.any() and law.name == "Normal" and (np.abs(widening) > 1e-4 * scale).all():
            half_square = (value - location) ** 2 / 2
            area = exp1(half_square / high[2] ** 2) - exp1(half_square / scale**2)
            density = area / (2 * np.sqrt(2 * np.pi) * widening)
        else:
            return None
        log_density = np.log(density / value if law.name == "LogNormal" else density)
    return log_density if np.isfinite(log_density).all() else None


@cache
def _generator(size: int, dim: int) -> Array:
    """The Korobov lattice of a prime ``size`` whose points lie furthest apart."""
    best, widest = np.ones(dim, dtype=int), 0.0
    for base in range(2, min(size // 2, 200) if dim > 1 else 0):
        powers = np.array([pow(base, k, size) for k in range(dim)])
        points = np.outer(np.arange(1, size), powers) % size
        if (gap := np.square(np.minimum(points, size - points)).sum(axis=1).min()) > widest:
            best, widest = powers, gap
    return best


def _lattice_rule(
    factors: Factors,
    instrumental: Instrumental,
    x: Array,
    levels: Array,
    groups: list[_Group],
    size: int,
) -> tuple[Array, Array]:
    """log Δ by a lattice rule shifted through each sample's own θ, and that node's share by group.

    Given the shifted lattice, θ is uniform over its nodes, so the rule is the exact marginal of
    x on that lattice. Its error therefore adds variance to pf, and no bias.
    """
    steps = np.zeros(levels.shape[1])
    for group in groups:
        steps[group.axes] = _generator(size, len(group.axes)) / size
    offsets = np.outer(np.arange(size), steps)[:, None]
    log_mean, share = [], []
    for rows in blocks(len(x), size * x.shape[1], 2**18):
        nodes = ((levels[rows] + offsets) % 1).reshape(-1, len(steps))
        terms = factors.terms(np.tile(x[rows], (size, 1)), instrumental.theta(nodes))
        sums = np.stack([terms[:, group.terms].sum(axis=1) for group in groups], axis=1)
        sums = sums.reshape(size, -1, len(groups))
        with np.errstate(invalid="ignore"):
            total = logsumexp(sums, axis=0)
            share.append(np.nan_to_num(np.exp(sums[0] - total)))
        log_mean.append((total - np.log(size)).sum(axis=1))
    return np.concatenate(log_mean), np.concatenate(share)
