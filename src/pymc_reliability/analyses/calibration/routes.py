"""The one way from a model to its evidence: what is refused, and how a posterior is fitted."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pymc as pm
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors

from pymc_reliability.analyses.calibration.coordinates.spaces import Space, Whitened
from pymc_reliability.analyses.calibration.data.by_tempering import TemperingFit
from pymc_reliability.analyses.calibration.data.likelihood import (
    ScoreLikelihood,
    has_inequalities,
    refuse_minibatches,
)
from pymc_reliability.analyses.calibration.draws.calibration_draws import (
    Calibration,
    names_of,
    read_calibration,
)
from pymc_reliability.analyses.calibration.evidence import (
    Evidence,
    GivenData,
    GivenPosterior,
    UninformativeData,
)
from pymc_reliability.analyses.calibration.fit import Fit
from pymc_reliability.analyses.calibration.gradients.by_nuts import NutsFit
from pymc_reliability.analyses.calibration.gradients.nuts import (
    SEPARATE_MODES,
    from_user,
    in_highest_mode,
    sampled,
)
from pymc_reliability.analyses.calibration.gradients.unconstrained import (
    UnconstrainedModel,
    UnconstrainedSpace,
    can_be_lowered_given,
    unconstrained_model,
)
from pymc_reliability.analyses.imprecise.nodes import imprecise_nodes
from pymc_reliability.core.budget import DEFAULT_TARGET_COV, Budget
from pymc_reliability.errors import InputError
from pymc_reliability.estimators.levels.kernels import Kernel
from pymc_reliability.graph.backends.batched import has_blackbox
from pymc_reliability.graph.check.watch import Watch
from pymc_reliability.graph.observed import data_nodes, refuse_observed_alone
from pymc_reliability.graph.traversal import is_labelled

# Up to so many informed inputs tempering is quick, and it weighs separate modes exactly.
_MOST_BY_TEMPERING = 12
# Where NUTS finds separate modes, tempering is still worth its time up to this many.
_MOST_IF_MULTIMODAL = 40


def refuse_upstream(sources: Sequence[Variable], varied: Sequence[Variable], what: str) -> None:
    """Each value of something that the evidence rests on would have a posterior of its own."""
    upstream = set(ancestors(sources))
    if above := [x for x in varied if x in upstream]:
        below = [x for x in sources if not set(ancestors([x])).isdisjoint(above)]
        raise InputError(
            f"The calibration or the data ({names_of(below)}) rest on the {what} "
            f"({names_of(above)}), so each of its values would have a "
            "posterior of its own. Give it a prior, use a separate variable for the data, or fix "
            "it with pm.do and estimate pf at each value of interest."
        )


@dataclass
class Fitter:
    """Finds the evidence for one call. ``roots`` are g and any other variables that it needs."""

    rng: np.random.Generator
    model: pm.Model
    roots: Sequence[Variable]
    kernel: Kernel
    budget: Budget
    watch: Watch

    def evidence(self, posterior: Calibration | None, fit: Calibration | None) -> Evidence:
        model, g = self.model, self.roots[0]
        self._refuse_imprecise(data_nodes(model))
        if posterior is not None:
            found = GivenPosterior(model, g, posterior)
            self._refuse_imprecise(found.sources)
            return found
        refuse_observed_alone(model, g)
        refuse_minibatches(model)
        scores = self._score_likelihood()
        if scores is not None and not scores.size:
            return UninformativeData(model, scores)
        if (fitted := self._fitted(scores, fit)) is None:
            return GivenPosterior(model, g, self._by_pymc())
        whitening, law = fitted.coordinates(self.rng, self._precision / 3)
        coordinates = Whitened(model, fitted.space, whitening, law)
        prior = None
        if scores is not None and fit is None and fitted.space.basis is None:
            is_small = isinstance(fitted, TemperingFit) or scores.size <= _MOST_BY_TEMPERING
            prior = scores.prior if is_small else None
        return GivenData(model, g, fitted, coordinates, prior)

    @property
    def _precision(self) -> float:
        return self.budget.target_cov or DEFAULT_TARGET_COV / 2

    def _refuse_imprecise(self, sources: Sequence[Variable]) -> None:
        refuse_upstream(sources, imprecise_nodes(self.model, list(sources)), "imprecise nodes")

    def _score_likelihood(self) -> ScoreLikelihood | None:
        """None unless every variable that matters has a map from standard normals."""
        if any(map(is_labelled, ancestors([*self.roots, *data_nodes(self.model)]))):
            return None
        try:
            scores = ScoreLikelihood(self.model)
        except InputError:
            return None
        if not can_be_lowered_given(self.model, self.roots, scores.space.variables):
            return None
        return scores

    def _fitted(self, scores: ScoreLikelihood | None, fit: Calibration | None) -> Fit | None:
        """None if it has neither a gradient nor a map from standard normals."""
        if scores is None or fit is not None:
            return self._by_gradients(scores, fit)
        if has_blackbox(data_nodes(self.model)) or has_inequalities(self.model):
            return self._by_tempering(scores)
        if scores.size > _MOST_BY_TEMPERING:
            return self._by_gradients(scores, None)
        tempered = self._by_tempering(scores)
        return (tempered.is_thin_ridge and self._clean_nuts_fit()) or tempered

    def _clean_nuts_fit(self) -> NutsFit | None:
        """One in the model's own variables, if its chains agree and do not diverge."""
        unconstrained = unconstrained_model(self.model, self.roots)
        if not unconstrained.has_gradient:
            return None
        chains = sampled(self.rng, unconstrained, self.budget.chains, self.budget.report)
        found = NutsFit(self.rng, unconstrained, chains, UnconstrainedSpace(unconstrained))
        return None if found.doubts else found

    def _by_gradients(self, scores: ScoreLikelihood | None, fit: Calibration | None) -> Fit | None:
        """By NUTS, unless there is no gradient or its chains find separate modes."""
        model = self.model
        space: Space | None = None
        if scores is not None and scores.space.basis is not None and fit is None:
            unconstrained, space = UnconstrainedModel(scores.as_model(), []), scores.space
        else:
            unconstrained = unconstrained_model(model, self.roots)
        if not unconstrained.has_gradient:
            if fit is not None:
                raise InputError(
                    "fit= needs the gradient of the model's log density, which it does not have. "
                    "Pass the fit as posterior=, or leave it out."
                )
            return None if scores is None else self._by_tempering(scores)
        if fit is None:
            chains = sampled(self.rng, unconstrained, self.budget.chains, self.budget.report)
        else:
            chains = from_user(unconstrained, fit)
        if chains.r_hat > SEPARATE_MODES:
            if scores is not None and scores.size <= _MOST_IF_MULTIMODAL:
                return self._by_tempering(scores)
            chains = in_highest_mode(self.rng, unconstrained, chains)
        self.budget.report("looking for other modes", 0)
        return NutsFit(self.rng, unconstrained, chains, space or UnconstrainedSpace(unconstrained))

    def _by_tempering(self, scores: ScoreLikelihood) -> TemperingFit:
        scores.function.limit_state().report_to(self.watch)
        return TemperingFit(self.rng, scores, self.kernel, self.budget, self._precision)

    def _by_pymc(self) -> Calibration:
        """By whatever steps PyMC chooses."""
        draws = pm.sample(
            chains=max(self.budget.chains, 2),
            cores=1,
            model=self.model.root,
            random_seed=self.rng,
            quiet=True,
            compute_convergence_checks=False,
        )
        return read_calibration(draws)
