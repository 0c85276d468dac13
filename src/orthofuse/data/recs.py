"""What is particular to the Residential Energy Consumption Survey."""

import numpy as np
import pandas as pd

ID, USE, BILL, SOLAR = "DOEID", "KWH", "DOLLAREL", "SOLAR"
NOT_APPLICABLE = -2
MOST_CODES = 30


def recode(name: str, column: pd.Series, numeric: bool) -> pd.Series:
    """Codes become categories. Where a count does not apply it is 0; where a thermostat setting does not, missing."""
    if not pd.api.types.is_float_dtype(column):
        return column
    if not numeric:
        return column.astype("category") if column.nunique() <= MOST_CODES else column
    if name.upper().startswith("DBT"):  # a design temperature can really be -2 degrees
        return column
    return column.replace(NOT_APPLICABLE, np.nan if name.upper().startswith("TEMP") else 0)


def placebo_bill(
    use: pd.Series, bill: pd.Series, state: pd.Series, monthly: float, noise: float, seed: int
) -> pd.Series:
    """Synthetic bills for the real use: a fixed charge plus a rate drawn at random, to which nobody can respond."""
    rate = ((bill - 12 * monthly) / use).groupby(state).transform("median").clip(lower=0.01)
    return 12 * monthly + use * rate * np.exp(np.random.default_rng([seed, 12]).normal(0, noise, len(use)))
