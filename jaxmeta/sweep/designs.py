"""Points drawn from ranges."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxmeta.numerics import checks, memory
from jaxmeta.sweep.points import count_points

if TYPE_CHECKING:
    import pandas


def random_points(ranges: Mapping[str, Any], count: int, seed: int = 0) -> "pandas.DataFrame":
    """A Latin hypercube for `sweep`. Each range is (low, high) or a frozen SciPy distribution.

    >>> jm.random_points({"K0": (15, 20), "m": (0.5, 1)}, 100).shape
    (100, 2)
    """
    import pandas
    from scipy.stats import qmc

    laws = distributions(ranges)
    count = count_points([checks.as_count("count", count)])
    # As quantiles, as values, and in the table.
    memory.require(f"{count:,} points", 3 * 8 * count * len(laws), "Lower count.")
    shares = qmc.LatinHypercube(len(laws), rng=seed).random(count).T
    columns = zip(ranges, laws, shares, strict=True)
    return pandas.DataFrame({name: law.ppf(x) for name, law, x in columns})


def distributions(ranges: Mapping[str, Any]) -> list[Any]:
    from scipy.stats import uniform

    if not (isinstance(ranges, Mapping) and ranges):
        raise TypeError(
            f'ranges must map names to ranges, as {{"K0": (15, 20)}} does, but got {ranges!r}.'
        )
    laws = []
    for name, given in ranges.items():
        if not hasattr(given, "ppf"):
            ends = np.asarray(checks.as_floats(f"The range of {name}", given), float)
            if ends.shape != (2,) or not ends[0] < ends[1]:
                raise ValueError(f"The range of {name} must be (low, high), but got {given!r}.")
            given = uniform(ends[0], ends[1] - ends[0])
        laws.append(given)
    return laws
