"""A density that stands in for a posterior: Gaussian mixtures, some behind a transport map."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pymc_reliability.analyses.calibration.proposals.transport_map import TransportMap
from pymc_reliability.core.arrays import Array
from pymc_reliability.estimators.low_rank_mixture import Gaussian, LowRankMixture


class Part(NamedTuple):
    """A mixture in the coordinates that ``transport`` straightens, and its share of the whole."""

    mixture: LowRankMixture
    transport: TransportMap | None
    share: float


@dataclass(frozen=True)
class Proposal:
    """Its components are numbered through all ``parts``."""

    parts: tuple[Part, ...]

    @classmethod
    def of(
        cls, gaussians: Sequence[Gaussian], weights: Array, transport: TransportMap | None = None
    ) -> "Proposal":
        return cls((Part(LowRankMixture(gaussians, weights), transport, 1.0),))

    @classmethod
    def blend(cls, references: Sequence["Proposal"], shares: Sequence[float]) -> "Proposal":
        return cls(
            tuple(
                part._replace(share=part.share * share / sum(shares))
                for proposal, share in zip(references, shares, strict=True)
                for part in proposal.parts
            )
        )

    @cached_property
    def weights(self) -> Array:
        return np.concatenate([part.share * part.mixture.weights for part in self.parts])

    @cached_property
    def _components(self) -> list[tuple[Gaussian, TransportMap | None]]:
        return [(each, part.transport) for part in self.parts for each in part.mixture.components]

    def standardised(self, u: Array, components: Array) -> Array:
        """Each row in the coordinates in which its component is standard normal."""
        z = np.empty_like(u)
        for k in np.unique(components):
            (gaussian, transport), rows = self._components[k], components == k
            v = u[rows] if transport is None else transport.straighten(u[rows])[0]
            z[rows] = stretched(gaussian, v - gaussian.mean, -1)
        return z

    def placed(self, z: Array, components: Array) -> Array:
        """The inverse of :meth:`standardised`."""
        u = np.empty_like(z)
        for k in np.unique(components):
            (gaussian, transport), rows = self._components[k], components == k
            u[rows] = (
                gaussian.draw(z[rows])
                if transport is None
                else transport.bend(gaussian.draw(z[rows]))
            )
        return u

    def pick(self, rng: np.random.Generator, size: int) -> Array:
        return rng.choice(len(self.weights), size, p=self.weights)

    def draw(self, rng: np.random.Generator, size: int) -> Array:
        z = rng.standard_normal((size, len(self._components[0][0].mean)))
        return self.placed(z, self.pick(rng, size))

    def shares(self, u: Array) -> tuple[Array, Array]:
        """Each component's share of the density by row, and the log of the prior over it all."""
        columns = []
        for mixture, transport, _ in self.parts:
            if transport is None:
                columns.append(mixture.log_ratios(u))
                continue
            v, log_jacobian = transport.straighten(u)
            change = (
                np.sum(
                    u[:, transport.group_effects] ** 2 - v[:, transport.group_effects] ** 2, axis=1
                )
                / 2
            )
            columns.append(mixture.log_ratios(v) + (change - log_jacobian)[:, None])
        logs = np.hstack(columns) + np.log(np.maximum(self.weights, 1e-300))
        top = logs.max(axis=1, keepdims=True)
        densities = np.exp(logs - top)
        total = densities.sum(axis=1, keepdims=True)
        return densities / total, -(top + np.log(total))[:, 0]


def stretched(gaussian: Gaussian, z: Array, power: int = 1) -> Array:
    """Rows times a power of the covariance's square root."""
    scaled = replace(gaussian, base=gaussian.base**power, variances=gaussian.variances**power)
    return replace(scaled, mean=np.zeros_like(gaussian.mean)).draw(z)
