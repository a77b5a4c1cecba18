"""The ``pymc-reliability`` command. Heavy imports wait until the arguments are parsed."""

import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence
from contextlib import redirect_stdout
from typing import Any

import pymc_reliability as pmr
from pymc_reliability.cli import outputs
from pymc_reliability.cli.arguments import ExitCode, parser
from pymc_reliability.errors import (
    AwaitingOutputs,
    InputError,
    InputWarning,
    ReliabilityError,
    ReliabilityWarning,
)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit code."""
    args = parser().parse_args(argv)
    try:
        return _carry_out(args)
    except InputError as error:
        return _stop(args, ExitCode.BAD_INPUT, str(error))
    except AwaitingOutputs as waiting:
        return _stop(args, ExitCode.AWAITING_OUTPUTS, str(waiting))
    except ReliabilityError as error:
        return _stop(args, ExitCode.NO_RESULT, str(error))
    except KeyboardInterrupt:
        resumable = getattr(args, "checkpoint", None) is not None
        hint = " Run the same command to go on from the checkpoint." * resumable
        return _stop(args, ExitCode.INTERRUPTED, "Interrupted." + hint)


def _carry_out(args: Namespace) -> int:
    if args.command in ("integrate", "pf_at"):
        from pymc_reliability.cli import saved

        with redirect_stdout(sys.stderr):
            table = getattr(saved, args.command)(args)
        outputs.show_table(table, args.json)
        return _code_of(table.status)

    wanted, target = outputs.requested(args), outputs.target_of(args)
    outputs.check_writable(wanted, args)
    # The summary repeats the warnings, and what a model prints must not mix with the result.
    quiet = warnings.catch_warnings(action="ignore", category=ReliabilityWarning)
    with quiet, redirect_stdout(sys.stderr):
        warnings.simplefilter("default", InputWarning)  # these are not in the summary
        dt = _result(args)
    try:
        outputs.write(dt, wanted, target)
    except InputError as error:  # the result is still worth having
        outputs.show(dt, args.json, target)
        print(f"error: {error}", file=sys.stderr)
        return ExitCode.BAD_INPUT
    outputs.show(dt, args.json, target)
    return _code_of(dt.attrs["status"])


def _result(args: Namespace) -> Any:
    if args.command == "run":
        from pymc_reliability.cli.run import run

        return run(args)
    if args.command == "lifetime":
        from pymc_reliability.cli.saved import lifetime

        return lifetime(args)
    return pmr.load(args.file)


def _code_of(status: str) -> ExitCode:
    return ExitCode.OK if status == "ok" else ExitCode.FELL_SHORT


def _stop(args: Namespace, code: ExitCode, message: str) -> int:
    print(message if code == ExitCode.AWAITING_OUTPUTS else f"error: {message}", file=sys.stderr)
    if args.json:
        outputs.print_json({"status": code.name.lower(), "error": message})
    return code
