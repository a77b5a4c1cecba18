"""How far failure moves normal scores from their usual mean of 0 and mean square of 1."""

from collections.abc import Sequence
from typing import NamedTuple

import xarray as xr

from pymc_reliability.core.arrays import Array
from pymc_reliability.core.failure_sample import FailureSample, family_error


class Moments(NamedTuple):
    """The mean given failure, the mean square, and the standard error of that."""

    shift: Array
    square: Array
    square_error: Array

    def dataset(self, dim: str, labels: Sequence[str]) -> xr.Dataset:
        return xr.Dataset(
            {name: (dim, x) for name, x in self._asdict().items()}, {dim: list(labels)}
        )


def moments_of(sample: FailureSample, scores: Array) -> Moments:
    """``scores`` has a row for each point of the sample."""
    weight = sample.weight / sample.pf
    square = weight @ scores**2
    error = family_error((scores**2 - square).T * weight, sample.family, sample.n_families)
    return Moments(weight @ scores, square, error)
