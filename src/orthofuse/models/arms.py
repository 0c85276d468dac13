"""A treatment's arms, and which of them is the control."""

from typing import Any

import numpy as np
import pandas as pd

from orthofuse.arrays import Array
from orthofuse.errors import DataError, NothingUsable, SettingsError, some, suggestion
from orthofuse.models.model import Model
from orthofuse.table.cells import as_text
from orthofuse.table.ids import in_order, key_of
from orthofuse.table.numbers import TRUTH

CONTROL_NAMES = {"0", "0.0", "false", "no", "none", "control", "ctrl", "placebo", "untreated", "baseline"}


def arms_of(series: pd.Series, model: Model, notes: list[str]) -> tuple[Array, list[str], list[str]]:
    """Each row's arm (0 for control), the arms' names, and the terms."""
    codes, levels = in_order(series)
    arms = [as_text(level) if not isinstance(level, float) or level.is_integer() else f"{level:g}" for level in levels]
    most, control = model.most_arms, model.control
    if not 2 <= len(arms) <= most:
        message = (
            f"Column '{series.name}' has {len(arms):,} different values ({some(arms)}), but this model takes "
            f"{'2' if most == 2 else f'2 to {most}'} arms. Recode it; for a continuous treatment use the model 'plm'."
        )
        raise DataError(message) if len(arms) > 1 else NothingUsable(message, "all its rows are in one arm")
    if control is None:
        usual = [k for k, arm in enumerate(arms) if arm.lower() in CONTROL_NAMES]
        first = usual[0] if usual else 0
        if not usual and isinstance(series.dtype, pd.CategoricalDtype):
            first = int(codes[series.cat.codes.argmin()])
        if not usual and most == 2:
            raise DataError(f"Which value of '{series.name}' is untreated: {some(arms)}? Name it with control.")
        if not usual:
            notes.append(f"'{arms[first]}' is taken as the control arm of '{series.name}'. Set control to change that.")
    elif named := [k for k, arm in enumerate(arms) if _is_named(levels[k], arm, control)]:
        first = named[0]
    else:
        raise SettingsError(f"control is {control!r}, but the arms are {some(arms)}.{suggestion(control, arms)}")
    arms.insert(0, arms.pop(first))
    plain = arms in (["0", "1"], ["False", "True"])
    terms = [str(series.name)] if plain else [f"{arm} vs {arms[0]}" for arm in arms[1:]]
    return np.where(codes == first, 0, codes + (codes < first)), arms, terms


def _is_named(level: Any, arm: str, control: Any) -> bool:
    """Whether `control` means this arm. True and false are read as 1 and 0."""
    names = {TRUTH.get(key.lower(), key) for key in (key_of(arm), key_of(control))}
    return level == control or len(names) == 1
