"""A survey's replicate weights, and the factor on their sum of squares."""

from collections.abc import Iterable
from numbers import Real
from typing import Any

import numpy as np

from orthofuse.arrays import TINY, Array
from orthofuse.errors import DataError, SettingsError, suggestion
from orthofuse.table.cells import matches

FEWEST = 4
NEAR = 1.3  # raking and chance move the weights' own spread by less than this factor


def replicate_columns(wanted: list[Any], columns: Iterable[Any], weights: Any) -> list[Any]:
    """From names, or patterns such as NWEIGHT*, which never match the weights themselves."""
    names, found = list(columns), []
    for pattern in wanted:
        fits = [pattern] if pattern in names else [name for name in names if matches(name, [str(pattern)])]
        if not fits:
            raise DataError(f"No column matches the replicate weights '{pattern}'.{suggestion(pattern, names)}")
        found += [name for name in fits if name != weights and not matches(name, [str(weights)])]
    if wanted and (weights is None or len(set(found)) < FEWEST):
        raise SettingsError(f"Replicate weights need {FEWEST} columns or more, and the full sample's weights too.")
    return list(dict.fromkeys(found))


def replicate_scale(ratios: Array, given: Any) -> tuple[float, str, bool]:
    """The factor, a note on it, and whether that is a warning, from (n, R) replicate weights over the full ones.

    Every scheme is built so that this factor times a row's sum of (ratio - 1)² is about 1. So the weights show it.
    """
    count, implied = ratios.shape[1], 1 / max(float(((ratios - 1) ** 2).sum(1).mean()), TINY)
    if given is not None:
        if isinstance(given, bool) or not isinstance(given, Real) or not 0 < float(given) < np.inf:
            raise SettingsError(f"replicate_scale must be a number above 0, not {given!r}.")
        doubt = not 1 / NEAR**2 < implied / float(given) < NEAR**2
        note = f"Errors come from {count} replicate weights, with the scale {given:g}."
        return (
            float(given),
            note + f" The weights themselves suggest {implied:.3g}: check the survey's guide." * doubt,
            doubt,
        )
    schemes = {
        f"a jackknife ({count - 1}/{count})": (count - 1) / count,
        f"half samples or a bootstrap (1/{count})": 1 / count,
        f"successive differences or Fay's half (4/{count})": 4 / count,
    }
    name = min(schemes, key=lambda name: abs(np.log(schemes[name] / implied)))
    if not 1 / NEAR < schemes[name] / implied < NEAR:
        raise DataError(
            f"The replicate weights fit no usual scheme: their spread suggests a scale of {implied:.3g}. Check that "
            "they are all there and are whole weights, or give replicate_scale from the survey's guide."
        )
    return schemes[name], f"Errors come from {count} replicate weights, which look like {name}.", False
