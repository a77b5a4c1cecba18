"""How the importance density for standard normal inputs learns from its rounds."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr

from pymc_reliability.core.arrays import Array, effective_size
from pymc_reliability.core.estimate import DesignPoint
from pymc_reliability.core.failure_sample import FailureSample
from pymc_reliability.core.input_law import InputLaw
from pymc_reliability.core.problem import Problem
from pymc_reliability.estimators.design_points.finder import FailureFinder
from pymc_reliability.estimators.design_points.known_points import first_order_mass
from pymc_reliability.estimators.design_points.regions import (
    NEGLIGIBLE_SHARE,
    RegionSearch,
    incomplete,
)
from pymc_reliability.estimators.design_points.subspace import Subspace
from pymc_reliability.estimators.low_rank_mixture import Gaussian, LowRankMixture
from pymc_reliability.estimators.weighting.region_mixture import Region, RegionMixture
from pymc_reliability.estimators.weighting.sampler import (
    FITTED_POINTS,
    AdaptiveProposal,
    Draws,
    Round,
    draws_from,
)
from pymc_reliability.estimators.weighting.tally import rows_to_keep
from pymc_reliability.estimators.weighting.weights import UnseenError

# A known failure is out of the density's reach if its weight is this many times pf.
_OUT_OF_REACH = 60.0
# A subset run that gives this many times the design points' own sum has found what they lack.
_FAR_MORE = 100.0
# So many such failures get a region of their own at a time, each with this variance.
_MOST_PATCHES, _PATCH_VARIANCE = 12, 0.2


@dataclass(frozen=True)
class InSubspace:
    """A mixture in the coordinates of a subspace, and the inputs' own law across it."""

    mixture: LowRankMixture
    space: Subspace

    @property
    def weights(self) -> Array:
        return self.mixture.weights

    def draw(self, rng: np.random.Generator, size: int) -> Array:
        return self.space.draw_around(rng, self.mixture.draw(rng, size))

    def importance_weights(self, u: Array) -> Array:
        return self.mixture.importance_weights(self.space.coordinates(u))


type _Rounds = Sequence[Round[InSubspace]]


class RegionProposal(AdaptiveProposal[InSubspace]):
    """Starts on the design points that ``finder`` has, and on the failures in ``guides``."""

    def __init__(
        self,
        finder: FailureFinder,
        law: InputLaw,
        guides: Sequence[FailureSample],
        round_size: float,
        adapting_evals: float,
    ) -> None:
        self.search, self.space, self._law = finder.search, finder.space, law
        self.round_size, self.adapting_evals = round_size, adapting_evals
        search, self._never_seen = self.search, 0.0
        guides = [self._projected(each) for each in guides]
        guide = max(guides, key=lambda each: each.pf, default=None)
        # Design points say little of a region that curves around the origin, as a sphere's outside.
        partial = (
            search.too_many_regions
            or not search.points
            or (guide is not None and guide.pf > _FAR_MORE * search.first_order_pf)
        )
        # Among many inputs, a part of the design points is a worse start than none.
        usable = search.exploration.in_few_inputs or not partial
        points = _plausible(search, search.points, guide) if usable else []
        mixture = RegionMixture.around(points, _defensive_components(search), search.states)
        if not points or partial:
            mixture = mixture.with_whole(None if len(search.states) else search.overall_direction())
        self._use(mixture)
        self._guides = _guides(search, guides, partial)
        if self._guides:
            self._refit((), keep=0.4 if points else 0.05)

    def _use(self, regions: RegionMixture) -> None:
        self.regions, self.density = regions, InSubspace(regions.mixture, self.space)

    def _projected(self, sample: FailureSample) -> FailureSample:
        return replace(sample, u=self.space.coordinates(sample.u))

    def draws(self, rng: np.random.Generator, problem: Problem, size: int) -> Iterator[Draws]:
        return draws_from(rng, problem, self.density, size)

    def plain_trials(self, drawn: int) -> float:
        return self.search.exploration.plain_trials

    def adapt(self, rounds: _Rounds, size: float, left: float) -> float:
        latest = rounds[-1]
        grew = self._learn(rounds)
        good = latest.sample.ess > max(40.0, latest.size / 12) and not grew
        barren = len(rounds) > 1 and len(latest.sample) < max(latest.size / 30, 2)
        return 0 if good or barren else size

    def refine(self, rounds: _Rounds, coming: float) -> None:
        latest = rounds[-1]
        surprise = latest.sample.weight.max(initial=0.0) > 0.06 * latest.sample.pf
        if coming > latest.size / 2 or (coming and surprise):
            self.surprised |= self._learn(rounds)

    def _learn(self, rounds: _Rounds) -> bool:
        """Adapt to the latest round, and return whether the density has gained a region."""
        latest = self._projected(rounds[-1].sample)
        grew = self._explain_heavy(latest)
        self._improve(rounds)
        return self._patch(latest) or grew

    def _explain_heavy(self, sample: FailureSample) -> bool:
        """A failure that carries much of the estimate may belong to a region not yet known."""
        search, size = self.search, sample.n_families
        heavy, known = (
            sample.u[sample.weight > max(0.04, 30 / size) * sample.pf],
            len(search.points),
        )
        if len(heavy) and sample.ess < size / 10:
            stage = search.problem.stage
            search.explain(heavy[:4], judge=False)
            search.problem.stage = stage
        if new := _plausible(search, search.points[known:], sample):
            share = 1 / (len(self.regions.regions) + 1)
            self._use(self.regions.including([Region.at(p, share) for p in new]))
        return bool(new)

    def _patch(self, sample: FailureSample) -> bool:
        """Put a region on each known failure that is out of reach.

        A tangent plane accounts for all that lies behind it, such as a second band or a larger
        region behind a small one. In few inputs, the weights tell those apart.
        """
        exploration, states = self.search.exploration, self.search.states
        if not (exploration.in_few_inputs and sample.pf > 0):
            return False
        drawn, masses = exploration.weighted(exploration.g <= 0)
        placed = exploration.u[(exploration.g <= 0) & ~exploration.drawn]
        u = np.concatenate([drawn, placed, sample.u[np.argsort(sample.weight)[-20:]]])
        z, continuous = states.split(u)
        pf = sample.pf - sample.weight.max() / 2
        weights, held = self.regions.mixture.importance_weights(u) / pf, states.of(z)
        weights *= self._law.weights(self.space.point(u))
        patches: list[Region] = []
        while len(patches) < _MOST_PATCHES and weights[row := np.argmax(weights)] > _OUT_OF_REACH:
            pins = tuple((state,) for state in held[row][states.chance[held[row]] < 0.5].tolist())
            shape = replace(Gaussian.sphere(continuous[row], _PATCH_VARIANCE), pins=pins)
            patches.append(Region(shape, min(weights[row] / len(exploration.g), 0.3) + 0.01))
            near = np.linalg.norm(continuous - continuous[row], axis=1) < 1
            near &= np.isfinite(states.log_counts(held, [pins])[:, 0])
            # By Good and Turing, what was seen only once stands for as much that was never seen.
            if len(states) and row < len(drawn) and np.count_nonzero(near[: len(drawn)]) == 1:
                self._never_seen += masses[row] / pf
            weights[near] = 0
        if patches:
            self._use(self.regions.including(patches))
        return bool(patches)

    def _improve(self, rounds: _Rounds) -> None:
        """Refit, unless the proposal is good as it is, or the last refit made it miss."""
        latest = rounds[-1]
        if self.density is latest.density:  # no new region
            if latest.sample.ess > max(latest.size / 1.6, 100):
                return
            best = max(rounds, key=lambda each: each.sample.ess / each.size)
            hit_rates = [len(each.sample) / each.size for each in (latest, best)]
            if best.sample.ess > max(best.size / 10, 100) and hit_rates[0] < hit_rates[1] / 4:
                self._use(replace(self.regions, mixture=best.density.mixture))
                return
        self._refit(rounds)

    def _refit(self, rounds: _Rounds, keep: float = 0.0) -> None:
        samples = [each.sample for each in rounds if each.sample.pf > 0]
        rows = min(FITTED_POINTS, rows_to_keep(self.search.problem.dim) // max(len(samples), 1))
        thinned = [sample.thinned(self.search.exploration.rng, rows) for sample in samples]
        sets = [(self.space.coordinates(s.u), s.weight / s.pf * s.ess) for s in thinned]
        if sum(sample.ess for sample in samples) < 60:
            sets += self._guides
        if sets:
            u, weights = (np.concatenate(column) for column in zip(*sets, strict=True))
            counts = weights > 1e-30 * weights.max()
            self._use(self.regions.refitted(u[counts], weights[counts], keep))

    @property
    def has_aim(self) -> bool:
        return bool(self.search.points)

    @property
    def least_trial_ess(self) -> float:
        return 20 if self.search.too_many_regions else 8

    def unseen_error(self, sample: FailureSample) -> UnseenError:
        return regions_not_found(self.search, self._never_seen)


def regions_not_found(search: RegionSearch, never_seen: float = 0.0) -> UnseenError:
    """The error from regions that the search expects but did not reach."""
    # In few continuous inputs the defensive draws reach such regions, so the weights count them.
    reached = search.exploration.in_few_inputs and not len(search.states)
    missing = (
        0.0
        if search.too_many_regions
        else min(max(search.missing * (not reached), never_seen), 3.0)
    )
    doubt = float(np.hypot(0.7 * missing, NEGLIGIBLE_SHARE))
    return UnseenError(missing, doubt, (incomplete(search),) if missing > 0.1 else ())


def _defensive_components(search: RegionSearch) -> list[Gaussian]:
    """Where no region is known: the exploration's density, the inputs' own, and any NaN."""
    exploration = search.exploration
    components = [exploration.widened(exploration.scale)]
    if not search.points or search.first_order_pf > 0.01:
        components.append(exploration.widened(1.0))
    undefined = search.undefined_region()
    if undefined is not None and ndtr(0.5 - undefined.beta) > 1e-3 * search.first_order_pf:
        components.append(Gaussian.sphere(undefined.u))
    return components


def _guides(
    search: RegionSearch, samples: Sequence[FailureSample], partial: bool
) -> list[tuple[Array, Array]]:
    """Failures that came before any round. Each set's weights sum to its effective size."""
    guides, exploration = [], search.exploration
    if partial or not any(point.converged for point in search.points):
        u, weights = exploration.weighted(exploration.g <= 0)
        weights = weights * search.known.law_weights(u)
        if effective_size(weights) > 3:
            guides.append((u, weights / weights.sum() * effective_size(weights)))
    for guide in filter(len, samples):
        ancestors = 1 / (guide.cov**2 + 1 / guide.n_families)
        guides.append((guide.u, guide.weight / guide.pf * (2 + ancestors)))
    return guides


def _plausible(
    search: RegionSearch, points: list[DesignPoint], sample: FailureSample | None
) -> list[DesignPoint]:
    """Without the stand-ins whose distance is mostly noise, as it is in many dimensions."""
    least = 1e-3 * sample.pf if sample is not None else 0.0
    return [p for p in points if p.converged or first_order_mass(p, search.states) >= least]
