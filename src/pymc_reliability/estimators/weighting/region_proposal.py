"""How the importance density for standard normal inputs learns from its rounds."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import ndtr

from pymc_reliability.core.arrays import Array, effective_size
from pymc_reliability.core.estimate import DesignPoint
from pymc_reliability.core.failure_sample import FailureSample
from pymc_reliability.estimators.design_points.regions import RegionSearch, incomplete
from pymc_reliability.estimators.levels.subset_run import SubsetRun
from pymc_reliability.estimators.weighting.low_rank_mixture import Gaussian, LowRankMixture
from pymc_reliability.estimators.weighting.region_mixture import RegionMixture
from pymc_reliability.estimators.weighting.sampler import FITTED_POINTS, AdaptiveProposal, Round
from pymc_reliability.estimators.weighting.weights import UnseenError

type _Rounds = Sequence[Round[LowRankMixture]]


class RegionProposal(AdaptiveProposal[LowRankMixture]):
    """Starts on the design points of ``search``, and on the failures of a ``guide``."""

    def __init__(
        self,
        search: RegionSearch,
        guide: FailureSample | None,
        round_size: float,
        adapting_evals: float,
    ) -> None:
        self.search, self.problem = search, search.problem
        self.round_size, self.adapting_evals = round_size, adapting_evals
        points = [] if search.too_many_regions else _plausible(search.points, guide)
        mixture = RegionMixture.around(points, _defensive_components(search))
        if not points:
            mixture = mixture.with_whole(search.overall_direction())
        elif 5 < self.problem.dim <= 30 and search.gradients_uninformative:
            mixture = mixture.with_whole(None)
        self._use(mixture)
        self._guides = _guides(search, guide)
        if self._guides:
            self._refit((), keep=0.4 if points else 0.05)

    def _use(self, regions: RegionMixture) -> None:
        self.regions, self.density = regions, regions.mixture

    def weights(self, u: Array, density: LowRankMixture) -> Array:
        return density.importance_weights(u)

    def plain_trials(self, drawn: int) -> float:
        return self.search.exploration.plain_trials

    def adapt(self, rounds: _Rounds, size: float, left: float) -> float:
        latest = rounds[-1]
        self._explain_heavy(latest)
        self._improve(rounds)
        good = latest.sample.ess > max(40.0, latest.size / 12)
        barren = len(rounds) > 1 and len(latest.sample) < max(latest.size / 30, 2)
        return 0 if good or barren else size

    def refine(self, rounds: _Rounds, coming: float) -> None:
        latest, known = rounds[-1], len(self.regions.regions)
        surprise = latest.sample.weight.max(initial=0.0) > 0.06 * latest.sample.pf
        if coming > latest.size / 2 or (coming and surprise):
            self._explain_heavy(latest)
            self.surprised |= len(self.regions.regions) > known
            self._improve(rounds)

    def _explain_heavy(self, latest: Round[LowRankMixture]) -> None:
        """A failure that carries much of the estimate may belong to a region not yet known."""
        sample = latest.sample
        heavy = sample.u[sample.weight > max(0.04, 30 / latest.size) * sample.pf]
        known = len(self.search.points)
        if len(heavy) and not self.search.too_many_regions and sample.ess < latest.size / 10:
            stage = self.problem.stage
            self.search.explain(heavy[:4], judge=False)
            self.problem.stage = stage
        if new := _plausible(self.search.points[known:], sample):
            self._use(self.regions.including(new))

    def _improve(self, rounds: _Rounds) -> None:
        """Refit, unless the proposal is good as it is, or the last refit made it miss."""
        latest = rounds[-1]
        if self.density is latest.density:  # no new region
            if latest.sample.ess > max(latest.size / 2.2, 100):
                return
            best = max(rounds, key=lambda each: each.sample.ess / each.size)
            hit_rates = [len(each.sample) / each.size for each in (latest, best)]
            if best.sample.ess > max(best.size / 10, 100) and hit_rates[0] < hit_rates[1] / 4:
                self._use(replace(self.regions, mixture=best.density))
                return
        self._refit(rounds)

    def _refit(self, rounds: _Rounds, keep: float = 0.0) -> None:
        samples = [each.sample for each in rounds if each.sample.pf > 0]
        thinned = [sample.thinned(self.search.exploration.rng, FITTED_POINTS) for sample in samples]
        sets = [(s.u, s.weight / s.pf * s.ess) for s in thinned]
        if sum(sample.ess for sample in samples) < 60:
            sets += self._guides
        if sets:
            u, weights = (np.concatenate(column) for column in zip(*sets, strict=True))
            rows = weights > 1e-30 * weights.max()
            self._use(self.regions.refitted(u[rows], weights[rows], keep))

    @property
    def has_aim(self) -> bool:
        return bool(self.search.points)

    @property
    def least_trial_ess(self) -> float:
        return 20 if self.search.too_many_regions else 8

    def objection(self, check: SubsetRun) -> str | None:
        search, failures = self.search, self.search.exploration.failures
        blind = search.gradients_uninformative and search.g_origin > 0
        if blind and len(failures) > 10 and self.regions.faces(failures).mean() < 0.8:
            return (
                "exploration met failures in directions that the importance density does not cover"
            )
        return None

    def unseen_error(self) -> UnseenError:
        return regions_not_found(self.search)


def regions_not_found(search: RegionSearch) -> UnseenError:
    """The error from regions that the search expects but did not reach."""
    missing = 0.0 if search.too_many_regions else min(search.missing, 3.0)
    return UnseenError(missing, 0.7 * missing, (incomplete(search),) if missing > 0.1 else ())


def _defensive_components(search: RegionSearch) -> list[Gaussian]:
    """Where no region is known: the exploration's density, the inputs' own, and any NaN."""
    origin = np.zeros(search.problem.dim)
    components = [Gaussian.sphere(origin, search.exploration.scale**2)]
    if not search.points or search.first_order_pf > 0.01:
        components.append(Gaussian.sphere(origin))
    undefined = search.undefined_region()
    if undefined is not None and ndtr(0.5 - undefined.beta) > 1e-3 * search.first_order_pf:
        components.append(Gaussian.sphere(undefined.u))
    return components


def _guides(search: RegionSearch, guide: FailureSample | None) -> list[tuple[Array, Array]]:
    """Failures that came before any round. Each set's weights sum to its effective size."""
    guides, exploration = [], search.exploration
    rows = np.flatnonzero(exploration.g <= 0)
    if len(rows) and (search.too_many_regions or not any(p.converged for p in search.points)):
        weights = exploration.weights(rows)
        if effective_size(weights) > 3:
            guides.append((exploration.u[rows], weights / weights.sum() * effective_size(weights)))
    if guide is not None and len(guide):
        ancestors = 1 / (guide.cov**2 + 1 / guide.n_families)
        guides.append((guide.u, guide.weight / guide.pf * (2 + ancestors)))
    return guides


def _plausible(points: list[DesignPoint], sample: FailureSample | None) -> list[DesignPoint]:
    """Without the stand-ins whose distance is mostly noise, as it is in many dimensions."""
    least = 1e-3 * sample.pf if sample is not None else 0.0
    return [point for point in points if point.converged or ndtr(-point.beta) >= least]
