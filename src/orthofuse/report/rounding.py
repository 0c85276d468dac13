"""Writes numbers to the digits that their errors support."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

MOST_DECIMALS = 8


def number(value: float, error: float | None = None) -> str:
    """To the digits that an error of this size supports, or to three."""
    size = error * 10 if error and math.isfinite(error) else abs(value)
    return Rounding(_decimals(size, 3))(value) if size and math.isfinite(size) else f"{value:g}".replace("-", "−")


def p_value(value: float) -> str:
    return "–" if math.isnan(value) else "<0.001" if value < 0.001 else f"{value:.3f}"


def _decimals(size: float, digits: int) -> int:
    return digits - 1 - math.floor(math.log10(size))


@dataclass(frozen=True)
class Rounding:
    """One number of decimals, so that all the numbers for a term look alike."""

    decimals: int
    ratio: bool = False  # whether it is given logarithms, and shows what they are of

    @classmethod
    def of(cls, tasks: pd.DataFrame, ratio: bool = False) -> "Rounding":
        """Two digits of a typical task's margin, and at least one of the margin of their average."""
        margin = (tasks["robust_high"] - tasks["robust_low"]) / 2
        margin = margin if np.isfinite(margin).all() else 2 * tasks["se"]
        decimals = max(_decimals(margin.median(), 2), _decimals(margin.median() / np.sqrt(len(tasks)), 1))
        return cls(max(decimals, 2) if ratio else decimals, ratio)

    @property
    def plain(self) -> "Rounding":
        """For errors and deviations, which stay on the scale of the estimates."""
        return Rounding(self.decimals)

    def __call__(self, value: float) -> str:
        value = math.exp(min(value, 700)) if self.ratio and math.isfinite(value) else value
        if not math.isfinite(value):
            return "–" if math.isnan(value) else "∞" if value > 0 else "−∞"
        text = f"{value:.3g}" if abs(self.decimals) > MOST_DECIMALS else f"{value:z,.{max(self.decimals, 0)}f}"
        return text.replace("-", "−")

    def span(self, low: float, high: float) -> str:
        return "unbounded" if high - low == math.inf else f"{self(low)} to {self(high)}"
