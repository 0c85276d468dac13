"""A survey's replicate weights, and the factor on their sum of squares."""

import re
from collections import Counter
from collections.abc import Iterable
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from orthofuse.arrays import TINY, Array, label_means
from orthofuse.errors import DataError, SettingsError, some, suggestion
from orthofuse.nuisance.folds import scrambled
from orthofuse.nuisance.task import Replicates
from orthofuse.table.cells import matches

FEWEST = 4  # replicates, as two strata give
NEAR = 1.3  # raking and chance move the weights' own spread by less than this factor
LEAST_WITHIN = 0.25  # of the replicates' spread; a task with two sampling units has a half within it, and with one none


def replicate_columns(wanted: list[Any], columns: Iterable[Any], weights: Any) -> list[Any]:
    """From names, or patterns such as NWEIGHT*, which never match the weights themselves."""
    names, found = list(columns), []
    for pattern in wanted:
        fits = [pattern] if pattern in names else [name for name in names if matches(name, [str(pattern)])]
        if not fits:
            raise DataError(f"No column matches the replicate weights '{pattern}'.{suggestion(pattern, names)}")
        # Replicates are numbered, so that REPWT beside REPWT1 to REPWT80 is a flag, or the weight itself.
        stems = Counter(stem[1] for name in fits if (stem := re.fullmatch(r"(.*?)\d+", str(name))))
        if stems and (commonest := stems.most_common(1)[0])[1] > len(fits) / 2:
            fits = [name for name in fits if re.fullmatch(re.escape(commonest[0]) + r"\d+", str(name))]
        found += [name for name in fits if name != weights and not matches(name, [str(weights)])]
    if wanted and (weights is None or len(set(found)) < FEWEST):
        raise SettingsError(f"Replicate weights need {FEWEST} columns or more, and the full sample's weights too.")
    return list(dict.fromkeys(found))


def replicate_ratios(replicates: pd.DataFrame, weight: Array, notes: list[str]) -> Array:
    """(n, R), over the full weights. A row's replicates average its weight, unless they are factors and average 1."""
    values = replicates.to_numpy(float)
    if (constant := np.ptp(values, axis=0) == 0).any():
        raise DataError(
            f"Column {some(replicates.columns[constant])} is the same in every row, and so is no replicate weight. "
            "List the replicates without it."
        )
    middle = np.maximum(values.mean(1), TINY)
    if np.median(np.abs(np.log(middle))) < np.median(np.abs(np.log(middle / weight))):
        notes.append("The replicate weights average 1, and so are taken as factors on the full weights.")
    else:
        values = values / weight[:, None]
    if (odd := np.abs(np.log(np.maximum(values.mean(0), TINY))) > np.log(2)).any():
        raise DataError(
            f"Column {some(replicates.columns[odd])} is neither a replicate of the weights nor a factor on them: it is "
            f"{values.mean(0)[odd][0]:.3g} times their size. Check the weights, or list the replicates without it."
        )
    return values


def within_tasks(
    given: Replicates, task: Array, names: list[Any], unit: Array, draw: Array, notes: list[str]
) -> Replicates | None:
    """Replicates that move a task as a whole say nothing of its noise. Its units get random signs instead.

    None, if that is so for most tasks.
    """
    ratios, scale = given.ratios, given.scale
    within = np.bincount(task, ((ratios - label_means(task, ratios)) ** 2).sum(1))
    if not (whole := within < LEAST_WITHIN * np.bincount(task, ((ratios - 1) ** 2).sum(1))).any():
        return given
    notes.append(
        f"The replicate weights move task {some(name for name, each in zip(names, whole, strict=True) if each)} as a "
        f"whole, and so say nothing of the noise within. {'All' if whole.mean() > 0.5 else 'Those'} tasks' errors come "
        "from their rows or groups instead."
    )
    if whole.mean() > 0.5:
        return None
    np.add.at(bits := np.zeros(unit.max() + 1, dtype=np.uint64), unit, draw.astype(np.uint64))
    signs = scrambled(bits[unit][:, None] + np.arange(ratios.shape[1], dtype=np.uint64)) % 2 * 2.0 - 1
    return Replicates(np.where(whole[task, None], 1 + signs / np.sqrt(scale * ratios.shape[1]), ratios), scale)


def replicate_scale(ratios: Array, given: Any) -> tuple[float, str, bool]:
    """The factor, a note on it, and whether that is a warning, from (n, R) replicate weights over the full ones.

    Every scheme is built so that this factor times a row's sum of (ratio - 1)² is about 1. So the weights show it.
    """
    count, implied = ratios.shape[1], 1 / max(float(((ratios - 1) ** 2).sum(1).mean()), TINY)
    if given is not None:
        if isinstance(given, bool) or not isinstance(given, Real) or not 0 < float(given) < np.inf:
            raise SettingsError(f"replicate_scale must be a number above 0, not {given!r}.")
        suspect = not 1 / NEAR**2 < implied / float(given) < NEAR**2
        note = f"Errors come from {count} replicate weights, with the scale {given:g}."
        return (
            float(given),
            note + f" The weights themselves suggest {implied:.3g}: check the survey's guide." * suspect,
            suspect,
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
