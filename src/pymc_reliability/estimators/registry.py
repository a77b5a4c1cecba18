"""Every estimator by its name. Each is imported on first use, so the command starts at once."""

from pkgutil import resolve_name
from typing import TYPE_CHECKING, Any

from pymc_reliability.errors import InputError

if TYPE_CHECKING:
    from pymc_reliability.estimators.method import Method

METHODS = {
    "auto": "pymc_reliability.estimators.auto:Auto",
    "subset": "pymc_reliability.estimators.subset:Subset",
    "importance": "pymc_reliability.estimators.importance:Importance",
    "active": "pymc_reliability.estimators.active:ActiveLearning",
    "line": "pymc_reliability.estimators.line:Line",
    "monte_carlo": "pymc_reliability.estimators.monte_carlo:MonteCarlo",
    "form": "pymc_reliability.estimators.form:FORM",
    "sorm": "pymc_reliability.estimators.form:SORM",
}


def as_method(method: Any) -> "Method":
    """The settings object for a name, a settings class or a settings object."""
    from pymc_reliability.estimators.method import Method

    if isinstance(method, str) and method in METHODS:
        method = resolve_name(METHODS[method])
    if isinstance(method, type) and issubclass(method, Method):
        method = method()
    if isinstance(method, Method):
        return method
    names = ", ".join(f'"{name}"' for name in METHODS)
    raise InputError(f"method must be one of {names} or a settings object, not {method!r}.")


def is_approximation(name: Any) -> bool:
    """Whether the method that a result names is one that cannot measure its own error."""
    return name in METHODS and not as_method(name).draws_samples


def require_calibration_support(method: "Method", situation: str) -> None:
    if not method.supports_calibration:
        *others, last = (f'"{name}"' for name in METHODS if as_method(name).supports_calibration)
        raise InputError(
            f'method="{method.name}" needs standard normal inputs, so it cannot work {situation}. '
            f"Use {', '.join(others)} or {last}."
        )
