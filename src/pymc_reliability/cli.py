"""The ``pymc-reliability`` command. Heavy imports wait until the arguments are parsed."""

import argparse
import runpy
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pymc_reliability as pmr
from pymc_reliability.errors import InputError, ReliabilityError, ReliabilityWarning

BAD_INPUT, FELL_SHORT = 2, 3


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="pymc-reliability", description=pmr.__doc__.splitlines()[0]
    )
    run = parser.add_subparsers(required=True).add_parser(
        "run", help="estimate pf for a model file"
    )
    run.add_argument("file", type=Path, help="defines build_model(), whose limit state is named g")
    run.add_argument("--method", default="auto")
    run.add_argument("--seed", type=int)
    run.add_argument("--backend", choices=["numba", "numpy"])
    run.add_argument("--out", type=Path, help="save the result as netCDF")
    run.add_argument("--plot", type=Path, help="save a plot of the result")
    return parser


def _model(path: Path) -> Any:
    if not path.is_file():
        raise InputError(f"There is no file {path}.")
    build = runpy.run_path(str(path)).get("build_model")
    if build is None:
        raise InputError(f"{path} must define build_model().")
    return build()


def main(argv: Sequence[str] | None = None) -> int:
    args = _parser().parse_args(argv)
    try:
        with warnings.catch_warnings(action="ignore", category=ReliabilityWarning):
            model = _model(args.file)
            dt = pmr.estimate(
                "g", args.method, model=model, random_seed=args.seed, backend=args.backend
            )
    except ReliabilityError as error:
        print(f"error: {error}", file=sys.stderr)
        return BAD_INPUT
    print(pmr.summary(dt))
    if args.out:
        dt.to_netcdf(args.out)
    if args.plot:
        import arviz as az

        az.plot_dist(dt, var_names="log10_pf").savefig(args.plot)
    return 0 if dt.attrs["status"] == "ok" else FELL_SHORT
