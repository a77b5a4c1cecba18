"""A run's evaluations on disk. Replayed under the same seed, they bring it to where it stopped."""

import sys
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from pymc_reliability.core.arrays import Array
from pymc_reliability.errors import InputError, ReliabilityError
from pymc_reliability.solvers.checkpoints.journal import (
    Journal,
    Record,
    array_as_text,
    array_from_text,
    as_text,
    from_text,
    read,
)
from pymc_reliability.solvers.checkpoints.saved_points import SavedPoints
from pymc_reliability.solvers.doubts import warn_of_doubt
from pymc_reliability.solvers.points import as_call, keys_of, rows_as_bytes, same_as_printed
from pymc_reliability.solvers.solver import COMMAND, LINKED_FILES, Failure, Solver

# A recent point is noted whenever the calls have grown by this factor.
_RECENT_GROWTH = 1.1
_PYTHON = f"{sys.version_info.major}.{sys.version_info.minor}"


def stored_seed(path: Path) -> int | None:
    return next(read(path), {}).get("seed")


def stored_settings(path: Path) -> Record | None:
    return next(read(path), {}).get("settings")


@dataclass
class _Account:
    """What the journal holds of one solver.

    ``witnesses`` are a few points with their inputs, at which the solver is tested on resuming.
    """

    number: int
    declared: dict[str, str] = field(default_factory=dict)
    values: dict[bytes, bytes] = field(default_factory=dict)
    failures: dict[bytes, Failure] = field(default_factory=dict)
    witnesses: dict[str, tuple[list[Array], Array]] = field(default_factory=dict)


def _changed(old: Mapping[str, Any], new: Mapping[str, Any]) -> list[str]:
    return [name for name in {**old, **new} if old.get(name) != new.get(name)]


def _changed_parts(old: Mapping[str, str], new: Mapping[str, str]) -> list[str]:
    """Of what a solver declares."""
    changed = [name for name in _changed(old, new) if name in old or name != LINKED_FILES]
    if not set(old.get(COMMAND, "").split()).isdisjoint(new.get(COMMAND, "").split()):
        return [name for name in changed if name != COMMAND]
    return changed


class SavedRun:
    """A checkpoint, open and locked.

    ``identity`` holds the run's ``kind``, ``seed``, ``settings`` and ``model``, as JSON values.
    """

    def __init__(self, path: Path, identity: Record, solvers: Sequence[Solver]) -> None:
        self.path = path
        self.batches: dict[str, list[Any]] = {}
        self._accounts = {solver: _Account(i) for i, solver in enumerate(solvers)}
        self.points = SavedPoints(solvers, self.write)
        self._stopped_by_failure = False
        next(read(path), None)  # refuse a file of another kind before putting a lock beside it
        self._journal = Journal(path)
        try:
            self._load(identity)
        except BaseException:
            self._journal.close()
            raise

    def _refuse(self, reason: str) -> InputError:
        return InputError(
            f"The checkpoint {self.path} {reason}. Make the call as it was, or give another path "
            "to start afresh."
        )

    def _load(self, identity: Record) -> None:
        records = read(self.path)
        if (header := next(records, None)) is None:
            self.write(identity | {"python": _PYTHON})
            return
        if reason := _difference(header, identity):
            raise self._refuse(reason)
        accounts = list(self._accounts.values())
        for record in records:
            if "batch" in record:
                self.batches[record["batch"]] = record["outputs"]
            elif "asked" in record:
                self.points.enter(record)
            elif "stopped" in record:
                self._forget_failures()
            elif "resumed" in record:
                self._stopped_by_failure = False
            else:
                _enter(accounts[record["solver"]], record)
        for solver, account in self._accounts.items():
            self.points.answered(solver, account.values)

    def _forget_failures(self) -> None:
        """After a run that failures stopped, those points get another chance."""
        self._stopped_by_failure = True
        for account in self._accounts.values():
            for key in account.failures:
                del account.values[key]
            account.failures.clear()

    def confirm(self, afresh: Callable[[Solver, Sequence[Array]], list[Array]]) -> None:
        """Refuse values that came from a solver other than the present one."""
        for solver, account in self._accounts.items():
            declared = solver.declared
            has_values = len(account.values) > len(account.failures)
            if (changed := _changed_parts(account.declared, declared)) and has_values:
                raise self._refuse(f"is from another '{solver.name}': {changed[0]} has changed")
            if account.failures and not account.witnesses:  # there is nothing to test it by
                self.write({"stopped": "no values"})
                self._forget_failures()
            if solver.recheck and account.witnesses:
                self._test(solver, account, afresh)
            elif solver.recheck and has_values:
                warn_of_doubt(
                    f"The checkpoint {self.path} has lost the points at which '{solver.name}' is "
                    "tested, so its answers were used unchecked. If the solver has changed, give "
                    "another path to start afresh."
                )
            if account.declared != declared:
                self.write({"solver": account.number, "declared": declared})
        if self._stopped_by_failure:
            self.write({"resumed": True})

    def _test(
        self,
        solver: Solver,
        account: _Account,
        afresh: Callable[[Solver, Sequence[Array]], list[Array]],
    ) -> None:
        distinct = {keys_of(point, 1)[0]: (point, row) for point, row in account.witnesses.values()}
        points, rows = zip(*distinct.values(), strict=True)
        arguments = [np.concatenate(column) for column in zip(*points, strict=True)]
        for point, row, new in zip(points, rows, afresh(solver, arguments), strict=True):
            if not same_as_printed(new, row, np.array(rows)):
                raise self._refuse(
                    f"is from another solver: {solver.name}({as_call(point)}) now gives "
                    f"{as_call([new[None]])} in place of {as_call([row[None]])}"
                )

    def answers(self, solver: Solver) -> tuple[dict[bytes, bytes], dict[bytes, Failure]]:
        account = self._accounts.get(solver)
        return ({}, {}) if account is None else (account.values, account.failures)

    def save(
        self,
        solver: Solver,
        keys: Sequence[bytes],
        values: Array,
        failures: Mapping[bytes, Failure],
        point_at: Callable[[int], list[Array]],
    ) -> None:
        if (account := self._accounts.get(solver)) is None:
            return
        record: Record = {
            "solver": account.number,
            "keys": as_text(b"".join(keys)),
            "values": array_as_text(values),
        }
        if failures:
            record["failures"] = {as_text(key): each.reason for key, each in failures.items()}
        for role, i in _new_witnesses(account, values).items():
            account.witnesses[role] = point, row = point_at(i), values[i]
            record.setdefault("witnesses", {})[role] = [array_as_text(x) for x in (*point, row)]
        self.write(record)

    def write(self, record: Record) -> None:
        self._journal.append(record)

    def close(self, stopped_by_failure: bool = False) -> None:
        try:
            with suppress(ReliabilityError):  # a full disk must not hide why the run ended
                if stopped_by_failure:
                    self.write({"stopped": "failed evaluations"})
        finally:
            self._journal.close()


def _new_witnesses(account: _Account, values: Array) -> dict[str, int]:
    """The first point and the two extremes; and those likely to lie near failure.

    These are the one whose output is nearest 0, and two recent ones, since a run closes in.
    """
    good = np.flatnonzero(~np.isnan(values).any(axis=1))
    if not len(good):
        return {}
    first, known, count = values[good, 0], account.witnesses, len(account.values)
    roles = {}
    if "first" not in known:
        roles["first"] = good[0]
    if "least" not in known or first.min() < known["least"][1][0]:
        roles["least"] = good[first.argmin()]
    if "greatest" not in known or first.max() > known["greatest"][1][0]:
        roles["greatest"] = good[first.argmax()]
    if "nearest 0" not in known or np.abs(first).min() < abs(known["nearest 0"][1][0]):
        roles["nearest 0"] = good[np.abs(first).argmin()]
    before, after = (
        int(np.log1p(n) / np.log(_RECENT_GROWTH)) for n in (count, count + len(values))
    )
    if after > before:
        roles["recent" if after % 2 else "also recent"] = good[-1]
    return roles


def _enter(account: _Account, record: Record) -> None:
    account.declared = record.get("declared", account.declared)
    if "keys" in record:
        rows = rows_as_bytes(array_from_text(record["values"]))
        keys = np.frombuffer(from_text(record["keys"]), np.uint8).reshape(len(rows), -1)
        account.values.update(zip(rows_as_bytes(keys), rows, strict=True))
    for key, reason in record.get("failures", {}).items():
        account.failures[from_text(key)] = Failure(reason)
    for role, arrays in record.get("witnesses", {}).items():
        *point, row = map(array_from_text, arrays)
        account.witnesses[role] = point, row


def _difference(old: Record, new: Record) -> str | None:
    """Why a checkpoint belongs to another run."""
    if "kind" not in old:
        return "has a damaged first record, so its run cannot be identified"
    if old["kind"] != new["kind"]:
        return f"is from pmr.{old['kind']}, not pmr.{new['kind']}"
    if names := _changed(old["model"], new["model"]):
        reason = f"is from another model, which differs in {', '.join(names[:5])}"
        if (python := old.get("python", _PYTHON)) != _PYTHON:  # bytecode is part of a digest
            reason += f", or only seems so since it was written under Python {python}"
        return reason
    before, after = ({"random_seed": x["seed"], **x["settings"]} for x in (old, new))
    if names := _changed(before, after):
        names = ["method"] if "method" in names else names
        changes = (f"{x} was {before.get(x)!r:.60} and is now {after.get(x)!r:.60}" for x in names)
        return f"is from other settings: {'; '.join(changes)}"
    return None
