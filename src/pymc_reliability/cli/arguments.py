"""The command's arguments and exit codes."""

import ast
from argparse import SUPPRESS, ArgumentParser, ArgumentTypeError, RawDescriptionHelpFormatter
from enum import IntEnum
from pathlib import Path
from typing import Any

import pymc_reliability as pmr
from pymc_reliability.estimators.registry import METHODS

VERBS = (
    "estimate",
    "bounds",
    "pf_function",
    "membership",
    "pf_posterior",
    "pf_curve",
    "tail_cdf",
    "first_passage",
    "system_bounds",
)


class ExitCode(IntEnum):
    OK = 0
    BAD_INPUT = 2  # as argparse has it
    FELL_SHORT = 3
    NO_RESULT = 4
    AWAITING_OUTPUTS = 5
    INTERRUPTED = 130


_EXIT_CODES = """exit codes:
  0    the result's status is "ok"
  2    bad input: the arguments, the model or a file
  3    there is a result, but it fell short; its warnings say why
  4    the run gave no result, as when g or its solver failed
  5    a hand-off has written points, and waits for their outputs
  130  interrupted"""

_LAW = 'a number, or a law such as "Gumbel(mu=12, beta=1.2)" or "Gumbel(mean=13, cov=0.1)"'


def parser() -> ArgumentParser:
    layout: dict[str, Any] = {"epilog": _EXIT_CODES, "formatter_class": RawDescriptionHelpFormatter}
    main = ArgumentParser(
        prog="pymc-reliability", description="Small failure probabilities of PyMC models.", **layout
    )
    main.add_argument("--version", action="version", version=f"%(prog)s {pmr.__version__}")
    commands = main.add_subparsers(dest="command", required=True)

    run = commands.add_parser("run", help="analyse a model file", **layout)
    run.add_argument("file", type=Path, help="a Python file that defines build_model()")
    _question(run.add_argument_group("the question").add_argument)
    _budget(run.add_argument_group("the simulation").add_argument)
    _outputs(run)

    report = commands.add_parser("report", help="review a saved result", **layout)
    add = report.add_argument
    add("file", type=Path, help="a result saved as netCDF")
    add("-o", "--out", type=Path, metavar="FILE", help="the HTML page (default: beside the result)")
    _views(add)

    lifetime = commands.add_parser("lifetime", help="pf year by year, from a saved curve", **layout)
    _lifetime(lifetime.add_argument)
    _outputs(lifetime)

    integrate = commands.add_parser(
        "integrate", help="pf under a law, from a saved curve", **layout
    )
    add = integrate.add_argument
    add("file", type=Path, help="a result of pf_curve or tail_cdf")
    add("laws", nargs="+", metavar="LAW", help=_LAW)
    add("--json", action="store_true", help="print the table as JSON")

    pf_at = commands.add_parser(
        "pf_at", aliases=["pf-at"], help="pf at given parameters, from a saved function", **layout
    )
    pf_at.set_defaults(command="pf_at")
    add = pf_at.add_argument
    add("file", type=Path, help="a result of pf_function")
    add(
        "--model", type=Path, required=True, metavar="FILE", help="the model file that it came from"
    )
    add("--set", help="an argument of build_model(); may be repeated", **_PAIR)
    add("--at", help="a value of an Interval, or a list of them; lists make a grid", **_PAIR)
    add("--json", action="store_true", help="print the table as JSON")
    return main


def _outputs(command: ArgumentParser) -> None:
    add = command.add_argument_group("the output").add_argument
    add("--out", type=Path, metavar="FILE", help="save the result as netCDF")
    add("--report", type=Path, metavar="FILE", help="write the HTML report")
    _views(add)


def _views(add: Any) -> None:
    add("--json", action="store_true", help="print the result and its checks as JSON")
    add("--plot", type=Path, metavar="FILE", help="save the main plot as .png, .svg or .pdf")
    add(
        "--target-pf", type=float, metavar="PF", help="say how probable it is that pf is below this"
    )
    add("--target-beta", type=float, metavar="BETA", help="the same, for a reliability index")


def _lifetime(add: Any) -> None:
    add("file", type=Path, help="a result of pf_curve or tail_cdf")
    add("--years", type=_count, required=True, metavar="N", help="how many years to follow")
    add("--load", metavar="LAW", help=f"one year's largest load: {_LAW}")
    add("--capacity", metavar="LAW", help="the initial capacity, if the curve is of the demand")
    for name in ("load-growth", "deterioration", "curing"):
        add(f"--{name}", metavar="FACTOR", help='a formula in t such as "1.01**t", or a list')


def _question(add: Any) -> None:
    add(
        "--verb",
        type=lambda text: text.replace("-", "_"),
        choices=VERBS,
        metavar="VERB",
        help=f"{', '.join(VERBS)} (default: from the other options and the model's nodes)",
    )
    add("--variable", default="g", metavar="NAME", help="the limit state (default: g)")
    add("--set", help="an argument of build_model(); may be repeated", **_PAIR)
    add("--approach", help="for bounds and membership")
    add("--alphas", type=float, nargs="+", metavar="A", help="the cuts, for membership")
    add("--given", metavar="NAME", help="the variable along the curve, for pf_curve")
    add("--span", type=float, nargs=2, metavar=("FROM", "TO"), help="its range")
    add("--posterior", type=Path, metavar="FILE", help="a calibration saved as netCDF")
    add("--fit", type=Path, metavar="FILE", help="what pm.sample gave for this model's own data")
    add("--over", nargs="+", metavar="NAME", help="calibrated parameters, for pf_posterior")
    add("--p-min", type=float, metavar="P", help="how far down, for tail_cdf and first_passage")
    add("--on-error", choices=["raise", "bound"], help="what to do where g has no value")
    add("--sensitivity", action="store_true", help="after estimate, rank inputs and parameters")
    add("--option", help="any other argument of the verb; may be repeated", **_PAIR)


def _budget(add: Any) -> None:
    add("--method", choices=METHODS, metavar="METHOD", help=f"{', '.join(METHODS)} (default: auto)")
    add("--setting", help="a setting of the method, such as draws=2000; may be repeated", **_PAIR)
    add("--seed", type=int, metavar="N", help="repeats a result (default: new, and recorded)")
    add("--max-evals", type=_count, metavar="N", help="a cap on evaluations of g, such as 1e5")
    add(
        "--target-cov",
        type=_target,
        default="auto",
        metavar="COV",
        help='stop at this c.o.v.; "none" spends the whole cap',
    )
    # These abbreviated --target-cov before the other targets made them ambiguous.
    short = ("--target-"[:length] for length in range(3, 10))
    add(*short, dest="target_cov", type=_target, default=SUPPRESS, help=SUPPRESS)
    add("--chains", type=_count, metavar="N", help="independent runs (default: 4)")
    add("--cores", type=_count, metavar="N", help="processes on this machine (default: 1)")
    add("--scheduler", metavar="ADDRESS", help="run on the Dask cluster at this address")
    add("--checkpoint", type=Path, metavar="FILE", help="lets the same command go on after a stop")
    add("--backend", choices=["numba", "numpy"], help="how g is evaluated")


def _count(text: str) -> int:
    try:
        if (number := float(text)).is_integer() and number >= 1:
            return int(number)
    except ValueError:
        pass
    raise ArgumentTypeError(f"expected a whole number of at least 1, not {text!r}")


def _target(text: str) -> float | str | None:
    if text.lower() in ("none", "auto"):
        return {"none": None, "auto": "auto"}[text.lower()]
    try:
        return float(text)
    except ValueError:
        raise ArgumentTypeError(f'expected a number, "none" or "auto", not {text!r}') from None


def _assignment(text: str) -> tuple[str, Any]:
    """A name and a Python literal. A value that is no literal is taken as a string."""
    name, equals, value = text.partition("=")
    if not (equals and name):
        raise ArgumentTypeError(f"expected NAME=VALUE, not {text!r}")
    try:
        return name, ast.literal_eval(value)
    except (ValueError, TypeError, SyntaxError):
        return name, value


_PAIR: dict[str, Any] = {
    "type": _assignment,
    "action": "append",
    "default": [],
    "metavar": "NAME=VALUE",
}
