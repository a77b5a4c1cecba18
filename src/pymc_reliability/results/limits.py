"""The limit of each check, and what to try when a result is beyond it."""

from typing import Literal, NamedTuple

from pymc_reliability.estimators.cross_check import PROBE_RATIO
from pymc_reliability.estimators.weighting.weights import (
    LARGEST_WEIGHT_LIMIT,
    LEAST_ESS,
    PARETO_K_LIMIT,
)


class Limit(NamedTuple):
    """A value passes if ``value sense limit``. A NaN limit comes with each reading."""

    sense: Literal["≤", "≥"]
    limit: float
    advice: str


# An average that effectively rests on fewer draws than this says little of the posterior's own.
FEW_DRAWS = 20.0

_VARIES = float("nan")
_USE_AUTO = 'Use method="auto".'
_CALIBRATE = "Calibrate with pm.sample, and pass the result as posterior=."

LIMITS = {
    "cov": Limit("≤", 0.5, "The estimate is rough. Raise max_evals, or set a lower target_cov."),
    "evaluations": Limit("≤", _VARIES, "More evaluations were spent than max_evals allows."),
    "images_proved": Limit(
        "≥",
        1,
        "The extremes of g over the focal boxes are not proved, so the true bounds may be wider. "
        "Write g with operations that have an enclosure, or check the declared monotonicity.",
    ),
    "error_measured": Limit(
        "≥",
        1,
        'The error of this approximation is unknown. Leave method and approach at "auto".',
    ),
    "surrogate_cov": Limit(
        "≤", 0.1, "The surrogate of the solver leaves pf in doubt. Raise max_evals."
    ),
    "predictions_held": Limit(
        "≥",
        0.6,
        "The surrogate's 95% intervals often missed the solver's next answer, as they do near a "
        "jump or a kink. Give pmr.blackbox the smooth outputs, and join them in the model.",
    ),
    "probes": Limit(
        "≥", 5, "Few calls looked for failure where the surrogate sees none. Raise max_evals."
    ),
    "acceptance": Limit(
        "≥",
        0.1,
        "The Markov chains seldom move. Raise chain_length or p0, or try the other step method.",
    ),
    "level_ess": Limit("≥", 50, "A level rests on few independent samples. Raise draws."),
    "ancestors": Limit(
        "≥",
        3,
        "The last level descends from very few first samples, so the error bar is itself "
        "unsure. Raise draws or chains.",
    ),
    "flat_levels": Limit(
        "≤",
        2,
        f"The thresholds stalled where g is flat. Make g fall towards failure. {_USE_AUTO}",
    ),
    "unfinished_runs": Limit(
        "≤", 0, "Some runs ended before they reached failure. Raise max_evals or max_levels."
    ),
    "run_spread": Limit(
        "≤",
        _VARIES,
        f"The runs differ by more than their error bars allow. Act on the largest. {_USE_AUTO}",
    ),
    "r_hat": Limit(
        "≤",
        _VARIES,
        "The runs' failure draws differ, so they describe failure badly. Raise draws. " + _USE_AUTO,
    ),
    "region_overlap": Limit(
        "≥",
        0.7,
        f"A run missed the region where another found failure, so all may miss one. {_USE_AUTO}",
    ),
    "probe_ratio": Limit(
        "≤", PROBE_RATIO, f"An independent probe finds more than this estimate. {_USE_AUTO}"
    ),
    "cross_check": Limit(
        "≤",
        _VARIES,
        "A second method finds more than this estimate. Act on the larger, and raise max_evals.",
    ),
    "probed": Limit(
        "≥",
        1,
        "Nothing looked for a region that every chain missed. Leave Subset's probe on, with "
        f"max_evals large enough for it. {_USE_AUTO}",
    ),
    "weight_ess": Limit("≥", LEAST_ESS, "Few samples carry the estimate. Raise max_evals."),
    "pareto_k": Limit(
        "≤",
        PARETO_K_LIMIT,
        "The weights have a heavy tail, so pf may be too low. Raise max_evals, or compare with "
        'method="subset".',
    ),
    "largest_weight": Limit(
        "≤", 4 * LARGEST_WEIGHT_LIMIT, "One sample carries much of the estimate. Raise max_evals."
    ),
    "tempering_acceptance": Limit(
        "≥", 0.05, f"The chains seldom moved while taking in the data. {_CALIBRATE}"
    ),
    "evidence_spread": Limit(
        "≤", 1.0, f"Independent runs disagree on the log evidence. {_CALIBRATE}"
    ),
    "calibration_r_hat": Limit(
        "≤", 1.05, "The calibration's chains do not agree. Sample for longer."
    ),
    "calibration_divergences": Limit(
        "≤", 0, "The calibration may miss part of the posterior. Raise target_accept."
    ),
    "effective_draws": Limit(
        "≥",
        FEW_DRAWS,
        "Few posterior draws carry pf. Put the data in the model, and leave out posterior=.",
    ),
    "draw_cov": Limit(
        "≤", 0.5, "Simulation error distorts the spread of pf over the draws. Raise max_evals."
    ),
}
