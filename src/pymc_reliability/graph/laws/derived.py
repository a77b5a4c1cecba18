"""Laws that are made from other laws."""

from typing import Any

import numpy as np
from scipy import special

from pymc_reliability.core.arrays import Array
from pymc_reliability.graph.laws.law import Formula, Law, score_of_tails


def truncated(base: Law) -> Law:
    """``base`` restricted to [lower, upper], which follow its parameters."""

    def mass(a: tuple[Array, Array], b: tuple[Array, Array]) -> Array:
        return np.where(a[0] < 0.5, b[0] - a[0], a[1] - b[1])

    def ends(p: tuple[Array, ...]) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        lower = np.ceil(p[-2]) - 1 if base.discrete else p[-2]
        return base.tails(lower, *p[:-2]), base.tails(p[-1], *p[:-2])

    def cdf(x: Array, *p: Array) -> Array:
        a, b = ends(p)
        return mass(a, base.tails(x, *p[:-2])) / mass(a, b)

    def sf(x: Array, *p: Array) -> Array:
        a, b = ends(p)
        return mass(base.tails(x, *p[:-2]), b) / mass(a, b)

    def support(*p: Array) -> tuple[Array, Array]:
        lower, upper = base.support(*p[:-2])
        lower, upper = np.maximum(lower, p[-2]), np.minimum(upper, p[-1])
        return (np.ceil(lower), np.floor(upper)) if base.discrete else (lower, upper)

    def inward(side: int) -> Formula:
        def inverse(level: Array, *p: Array) -> Array:
            both = ends(p)
            shift = (1 - 2 * side) * level * mass(*both)
            z = score_of_tails(both[side][0] + shift, both[side][1] - shift)
            x = np.clip(base.quantile(z, *p[:-2]), *support(*p))
            return np.where(mass(*both) > 0, x, np.nan)

        return inverse

    return Law(
        f"Truncated{base.name}",
        f"{base.requirement}, lower < upper",
        lambda *p: base.valid(*p[:-2]) & (p[-2] <= p[-1] if base.discrete else p[-2] < p[-1]),
        cdf,
        sf,
        inward(0),
        inward(1),
        support,
        lambda *p: base.guess(*p[:-2]),
        base.discrete,
    )


def mixed(components: list[tuple[Law, int]]) -> Law:
    """A mixture. Each component, given with its parameter count, takes a weight and then those."""

    def split(p: tuple[Any, ...]) -> list[tuple[Law, Any, tuple[Any, ...]]]:
        parts, at = [], 0
        for law, count in components:
            parts.append((law, p[at], p[at + 1 : at + 1 + count]))
            at += 1 + count
        return parts

    def valid(*p: Any) -> Any:
        ok = abs(sum(weight for _, weight, _ in split(p)) - 1) < 1e-6
        for law, weight, own in split(p):
            ok = ok & (weight >= 0) & law.valid(*own)
        return ok

    def tail(side: int) -> Formula:
        return lambda x, *p: sum(w * law.tails(x, *own)[side] for law, w, own in split(p))

    def support(*p: Array) -> tuple[Array, Array]:
        ends = [np.broadcast_arrays(*law.support(*own), *p)[:2] for law, _, own in split(p)]
        return np.min([e[0] for e in ends], axis=0), np.max([e[1] for e in ends], axis=0)

    def guess(*p: Array) -> tuple[Array, Array]:
        lower, middle, upper = (
            sum(w * law.quantile(np.array(z), *own) for law, w, own in split(p))
            for z in (-1.0, 0.0, 1.0)
        )
        return np.asarray(middle), np.asarray(upper - lower)

    return Law(
        "Mixture",
        "weights that sum to 1, " + ", ".join(sorted({law.requirement for law, _ in components})),
        valid,
        tail(0),
        tail(1),
        support=support,
        guess=guess,
        discrete=components[0][0].discrete,
    )


def _at_level(base: Law, side: int) -> Formula:
    """The base's ``ppf`` for side 1 and its ``isf`` for -1, whether or not it has formulas."""
    return lambda level, *p: base.quantile(side * special.ndtri(level), *p)


def affine(base: Law, discrete: bool = False) -> Law:
    """``shift + scale * base``. These two follow its parameters, and the scale may be negative."""

    def tail(side: int) -> Formula:
        def probability(x: Array, *p: Array) -> Array:
            y, falls = (x - p[-2]) / p[-1], p[-1] < 0
            y = np.where(falls, np.ceil(y) - 1, y) if base.discrete else y
            both = base.tails(y, *p[:-2])
            return np.where(falls, both[1 - side], both[side])

        return probability

    def inverse(side: int) -> Formula:
        def value(level: Array, *p: Array) -> Array:
            z = side * np.sign(p[-1]) * special.ndtri(level)
            return p[-2] + p[-1] * base.quantile(z, *p[:-2])

        return value

    def support(*p: Array) -> tuple[Array, Array]:
        a, b = (p[-2] + p[-1] * end for end in base.support(*p[:-2]))
        lower = np.minimum(a, b)
        return below_atom(lower) if base.discrete and not discrete else lower, np.maximum(a, b)

    def guess(*p: Array) -> tuple[Array, Array]:
        centre, spread = base.guess(*p[:-2])
        return p[-2] + p[-1] * centre, np.abs(p[-1]) * spread

    return Law(
        f"Scaled{base.name}",
        f"{base.requirement}, a factor other than 0",
        lambda *p: base.valid(*p[:-2]) & (abs(p[-1]) > 0),
        tail(0),
        tail(1),
        inverse(1),
        inverse(-1),
        support,
        guess,
        discrete,
    )


def exponentiated(base: Law) -> Law:
    ppf, isf = _at_level(base, 1), _at_level(base, -1)
    return Law(
        f"Exp{base.name}",
        base.requirement,
        base.valid,
        lambda x, *p: base.tails(np.log(x), *p)[0],
        lambda x, *p: base.tails(np.log(x), *p)[1],
        lambda level, *p: np.exp(ppf(level, *p)),
        lambda level, *p: np.exp(isf(level, *p)),
        lambda *p: tuple(np.exp(end) for end in base.support(*p)),
    )


def censored(base: Law) -> Law:
    """``base`` moved into [lower, upper], which follow its parameters."""

    def inverse(side: int) -> Formula:
        own = _at_level(base, side)
        return lambda level, *p: np.clip(own(level, *p[:-2]), p[-2], p[-1])

    return Law(
        f"Censored{base.name}",
        f"{base.requirement}, lower ≤ upper",
        lambda *p: base.valid(*p[:-2]) & (p[-2] <= p[-1]),
        lambda x, *p: base.tails(x, *p[:-2])[0],
        lambda x, *p: base.tails(x, *p[:-2])[1],
        inverse(1),
        inverse(-1),
        lambda *p: (p[-2] if base.discrete else below_atom(p[-2]), p[-1]),
        lambda *p: base.guess(*p[:-2]),
        base.discrete,
    )


def below_atom(lower: Array) -> Array:
    """A continuous law has no mass at the lower end of its support, so an atom lies just inside."""
    return np.nextafter(lower, -np.inf)
