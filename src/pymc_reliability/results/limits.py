"""The limit of each check, and what to try when a result is beyond it."""

from typing import Literal, NamedTuple

from pymc_reliability.estimators.probe import PROBE_RATIO
from pymc_reliability.estimators.weighting.weights import (
    LARGEST_WEIGHT_LIMIT,
    LEAST_ESS,
    PARETO_K_LIMIT,
)


class Limit(NamedTuple):
    """A value passes if ``value sense limit``. A NaN limit comes with each reading."""

    question: str
    sense: Literal["≤", "≥"]
    limit: float
    advice: str


# An average that effectively rests on fewer draws than this says little of the posterior's own.
FEW_DRAWS = 20.0

_VARIES = float("nan")
_USE_AUTO = 'Use method="auto".'
_CALIBRATE = "Calibrate with pm.sample, and pass the result as posterior=."

LIMITS = {
    "cov": Limit(
        "How rough is the estimate? Its standard error, as a share of pf.",
        "≤",
        0.5,
        "The estimate is rough. Raise max_evals, or set a lower target_cov.",
    ),
    "evaluations": Limit(
        "Did the run keep to its cap on evaluations?",
        "≤",
        _VARIES,
        "More evaluations were spent than max_evals allows.",
    ),
    "images_proved": Limit(
        "Are the extremes of g over the imprecise inputs proved, and not only searched for?",
        "≥",
        1,
        "The extremes of g over the focal boxes are not proved, so the true bounds may be wider. "
        "Write g with operations that have an enclosure, or check the declared monotonicity.",
    ),
    "error_measured": Limit(
        "Can the method measure its own error?",
        "≥",
        1,
        'The error of this approximation is unknown. Leave method and approach at "auto".',
    ),
    "surrogate_cov": Limit(
        "How much doubt does the surrogate of the solver add, as a share of pf?",
        "≤",
        0.1,
        "The surrogate of the solver leaves pf in doubt. Raise max_evals.",
    ),
    "predictions_held": Limit(
        "How often did the solver's next answer lie where the surrogate expected it?",
        "≥",
        0.6,
        "The surrogate's 95% intervals often missed the solver's next answer, as they do near a "
        "jump or a kink. Give pmr.blackbox the smooth outputs, and join them in the model.",
    ),
    "probes": Limit(
        "How many solver calls looked for failure where the surrogate saw none?",
        "≥",
        5,
        "Few calls looked for failure where the surrogate sees none. Raise max_evals.",
    ),
    "acceptance": Limit(
        "Do the Markov chains move? The share of their steps that were accepted.",
        "≥",
        0.1,
        "The Markov chains seldom move. Raise chain_length or p0, or try the other step method.",
    ),
    "level_ess": Limit(
        "How many independent samples is the weakest level worth?",
        "≥",
        50,
        "A level rests on few independent samples. Raise draws.",
    ),
    "ancestors": Limit(
        "From how many of the first samples do the failures descend?",
        "≥",
        3,
        "The last level descends from very few first samples, so the error bar is itself "
        "unsure. Raise draws or chains.",
    ),
    "flat_levels": Limit(
        "For how many levels in a row did the runs come no nearer to failure?",
        "≤",
        2,
        f"The thresholds stalled where g is flat. Make g fall towards failure. {_USE_AUTO}",
    ),
    "unfinished_runs": Limit(
        "How many runs ended before they reached failure?",
        "≤",
        0,
        "Some runs ended before they reached failure. Raise max_evals or max_levels.",
    ),
    "run_spread": Limit(
        "Do the independent runs agree? Their scatter over what their error bars predict.",
        "≤",
        _VARIES,
        f"The runs differ by more than their error bars allow. Act on the largest. {_USE_AUTO}",
    ),
    "r_hat": Limit(
        "Did the runs find the same failures? R-hat is 1 if they did.",
        "≤",
        _VARIES,
        "The runs' failure draws differ, so they describe failure badly. Raise draws. " + _USE_AUTO,
    ),
    "region_overlap": Limit(
        "Did each run reach the region where the others found failure? 1 is all the way.",
        "≥",
        0.7,
        f"A run missed the region where another found failure, so all may miss one. {_USE_AUTO}",
    ),
    "probe_ratio": Limit(
        "Did an independent search find more? Its pf over the estimate.",
        "≤",
        PROBE_RATIO,
        f"An independent probe finds more than this estimate. {_USE_AUTO}",
    ),
    "cross_check": Limit(
        "Did a second method find more? By how many standard errors.",
        "≤",
        _VARIES,
        "A second method finds more than this estimate. Act on the larger, and raise max_evals.",
    ),
    "probed": Limit(
        "Did anything look for a region that every chain missed?",
        "≥",
        1,
        "Nothing looked for a region that every chain missed. Leave Subset's probe on, with "
        f"max_evals large enough for it. {_USE_AUTO}",
    ),
    "weight_ess": Limit(
        "How many equally weighted failures is the sample worth?",
        "≥",
        LEAST_ESS,
        "Few samples carry the estimate. Raise max_evals.",
    ),
    "pareto_k": Limit(
        "Could rare, large weights be missing? The Pareto shape of their tail.",
        "≤",
        PARETO_K_LIMIT,
        "The weights have a heavy tail, so pf may be too low. Raise max_evals, or compare with "
        'method="subset".',
    ),
    "largest_weight": Limit(
        "What share of pf does the heaviest single failure carry?",
        "≤",
        4 * LARGEST_WEIGHT_LIMIT,
        "One sample carries much of the estimate. Raise max_evals.",
    ),
    "tempering_acceptance": Limit(
        "Did the chains move while they took in the data? The share of steps accepted.",
        "≥",
        0.05,
        f"The chains seldom moved while taking in the data. {_CALIBRATE}",
    ),
    "evidence_spread": Limit(
        "Do independent fits to the data agree? The spread of their log evidence.",
        "≤",
        1.0,
        f"Independent runs disagree on the log evidence. {_CALIBRATE}",
    ),
    "calibration_r_hat": Limit(
        "Do the calibration's chains agree? R-hat is 1 if they do.",
        "≤",
        1.05,
        "The calibration's chains do not agree. Sample for longer.",
    ),
    "calibration_divergences": Limit(
        "How many divergences did the calibration have?",
        "≤",
        0,
        "The calibration may miss part of the posterior. Raise target_accept.",
    ),
    "effective_draws": Limit(
        "How many of the posterior's draws carry pf?",
        "≥",
        FEW_DRAWS,
        "Few posterior draws carry pf. Put the data in the model, and leave out posterior=.",
    ),
    "draw_cov": Limit(
        "How rough is pf for a single posterior draw? Its standard error, as a share.",
        "≤",
        0.5,
        "Simulation error distorts the spread of pf over the draws. Raise max_evals.",
    ),
}
