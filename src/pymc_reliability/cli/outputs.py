"""What the command prints and saves."""

import json
import os
import sys
import tempfile
import textwrap
from argparse import Namespace
from contextlib import suppress
from io import BytesIO
from pathlib import Path
from typing import Any

import pymc_reliability as pmr
from pymc_reliability.core.files import replace_file
from pymc_reliability.errors import InputError

_IMAGES = (".png", ".svg", ".pdf", ".jpg", ".jpeg")


def requested(args: Namespace) -> dict[str, Path]:
    """The files to write, by what they hold."""
    if args.command != "report":
        paths = {"result": args.out, "plot": args.plot, "report": args.report}
    elif not args.file.is_file():
        raise InputError(f"There is no file {args.file}.")
    else:
        paths = {"plot": args.plot, "report": args.out or args.file.with_suffix(".html")}
    # A solver may change the working folder.
    return {content: path.absolute() for content, path in paths.items() if path is not None}


def target_of(args: Namespace) -> float | None:
    if args.target_pf is None and args.target_beta is None:
        return None
    from pymc_reliability.reporting.target import target_pf

    return target_pf(args.target_pf, args.target_beta)


def check_writable(wanted: dict[str, Path], args: Namespace) -> None:
    """Refuse now what would fail after a long run."""
    inputs = [getattr(args, name, None) for name in ("file", "posterior", "fit", "checkpoint")]
    taken = {os.path.realpath(path) for path in inputs if path is not None}
    for content, path in wanted.items():
        if content == "plot" and path.suffix.lower() not in _IMAGES:
            raise InputError(f"The plot's name must end in {', '.join(_IMAGES)}, unlike {path}.")
        if os.path.realpath(path) in taken:
            raise InputError(f"The {content} would overwrite {path}, which has another use here.")
        taken.add(os.path.realpath(path))
        try:
            existed = path.is_symlink() or path.exists()
            path.open("ab").close()
            if not existed:
                path.unlink()
        except OSError as error:
            raise _unwritable(content, path, error) from error


def _unwritable(content: str, path: Path, error: OSError) -> InputError:
    return InputError(f"The {content} cannot be written to {path}: {error.strerror or error}.")


def write(dt: Any, wanted: dict[str, Path], target: float | None) -> None:
    """Each file that can be written is. A result that cannot is saved elsewhere, if possible."""
    errors = []
    for content, path in wanted.items():
        try:
            replace_file(path, data := _bytes_of(dt, content, path, target))
        except OSError as error:
            rescue = _rescued(data, path) if content == "result" else ""
            errors.append(f"{_unwritable(content, path, error)}{rescue}")
        else:
            print(f"Wrote the {content} to {path}.", file=sys.stderr)
    if errors:
        raise InputError(" ".join(errors))


def _bytes_of(dt: Any, content: str, path: Path, target: float | None) -> bytes:
    if content == "result":
        return bytes(dt.to_netcdf(engine="h5netcdf"))
    from pymc_reliability.reporting.figures import main_picture
    from pymc_reliability.reporting.report import report_page

    if content == "report":
        return report_page(dt, target).encode()
    main_picture(dt, target).figure.savefig(
        image := BytesIO(), format=path.suffix[1:].lower(), dpi=150
    )
    return image.getvalue()


def _rescued(data: bytes, path: Path) -> str:
    for folder in (path.parent, Path(tempfile.gettempdir()), Path.home()):
        with suppress(OSError):
            replace_file(other := folder / f"{path.stem}-{os.getpid()}{path.suffix}", data)
            return f" It was saved as {other} instead."
    return ""


def show(dt: Any, as_json: bool, target: float | None) -> None:
    from pymc_reliability.reporting.record import record
    from pymc_reliability.reporting.target import about_target

    if as_json:
        print_json(record(dt, target))
        return
    checks = pmr.diagnose(dt)
    doubts = checks[checks["verdict"] == "warn"]
    parts: list[Any] = [pmr.summary(dt)]
    if target is not None:
        parts.append(textwrap.fill(about_target(dt, target), 100))
    if len(doubts):
        parts.append(doubts)
    elif dt.attrs["status"] == "ok":
        parts.append("Every check passed.")
    _print(*parts, f"seed: {dt.attrs.get('seed')}")


def show_table(table: Any, as_json: bool) -> None:
    from pymc_reliability.reporting.record import plain
    from pymc_reliability.results.table import WordedTable

    if as_json:
        rows = table.rows.reset_index().to_dict("records")
        print_json(plain({"status": table.status, "rows": rows, "warnings": table.warnings}))
    else:
        warnings = (textwrap.fill(f"Warning: {each}", 100) for each in table.warnings)
        _print(WordedTable(table.rows), *warnings)


def _print(*parts: Any) -> None:
    # A console that lacks "≤" must not lose the result over it.
    encoding = sys.stdout.encoding or "utf-8"
    print("\n\n".join(map(str, parts)).encode(encoding, "replace").decode(encoding))


def print_json(values: dict[str, Any]) -> None:
    print(json.dumps(values, indent=2, allow_nan=False))
