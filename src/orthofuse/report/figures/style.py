"""The look that all figures share, and how they are saved."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np

from orthofuse.arrays import Array
from orthofuse.report.figures.fonts import fallback_fonts

SETTINGS: Any = {
    "font.size": 9,
    "text.parse_math": False,  # a $ in a user's name is a dollar sign
    "axes.formatter.use_mathtext": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 10,
    "legend.frameon": False,
    "figure.constrained_layout.use": True,
    "svg.fonttype": "none",
    "svg.hashsalt": "orthofuse",
    "pdf.fonttype": 42,
}
# Okabe and Ito's palette, which readers with any common colour blindness can tell apart.
PALETTE = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#F0E442")
GREY, INK = "#9a9a9a", "#1a1a1a"
WIDTH, NARROW = 7.5, 6.0  # inches; the second keeps one panel's text legible on a phone
MOST_NAMED = 90  # tasks along an axis
RATIOS = (0.01, 0.03, 0.1, 0.2, 0.5, 0.7, 0.9, 1, 1.1, 1.5, 2, 3, 5, 10, 30, 100)


def styled() -> Any:
    """A context, or a decorator, under which figures are made."""
    return matplotlib.rc_context(SETTINGS | {"font.family": ["sans-serif", *fallback_fonts()]})


def cluster_colours(count: int) -> Array:
    """(count, 4). Clusters are ordered, so many of them get a scale."""
    if count <= len(PALETTE):
        return matplotlib.colors.to_rgba_array(PALETTE[:count])
    return matplotlib.colormaps["viridis"](np.linspace(0, 0.95, count))


def with_ratios(figure: Any, label: str) -> Any:
    """Marks the axes that bear this label, which hold logarithms, with the ratios themselves."""
    for axis in (each for panel in figure.axes for each in (panel.xaxis, panel.yaxis)):
        if (text := axis.get_label_text()) and label.startswith(text.partition("…")[0]):
            low, high = sorted(axis.get_view_interval())
            marks: list[float] = []
            even = np.exp(np.linspace(low, high, 7)[1:-1])
            for ratio in sorted([1, *RATIOS] if high - low > 1 else even, key=lambda ratio: abs(np.log(ratio))):
                ratio = float(f"{ratio:.{max(2, 2 - int(np.floor(np.log10(high - low))))}g}")
                if low <= np.log(ratio) <= high and all(abs(np.log(ratio / mark)) > (high - low) / 9 for mark in marks):
                    marks.append(ratio)
            axis.set_ticks(np.log(marks), [f"{mark:g}" for mark in marks])
    return figure


def save(figure: Any, stem: Path, formats: Sequence[str] = ("svg", "pdf")) -> None:
    stem.parent.mkdir(parents=True, exist_ok=True)
    undated: dict[str, Any] = {"svg": {"Date": None}, "pdf": {"CreationDate": None}}
    with styled(), warnings.catch_warnings(action="ignore"):
        for kind in formats:
            figure.savefig(stem.with_suffix(f".{kind}"), dpi=130, metadata=undated.get(kind))
            with matplotlib.rc_context({"figure.constrained_layout.use": False}):
                figure.set_layout_engine(None)  # laid out once, for all formats
