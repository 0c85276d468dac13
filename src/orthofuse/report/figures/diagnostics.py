"""Figures that check an analysis."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from orthofuse.report.figures.style import GREY, INK, PALETTE, WIDTH, styled
from orthofuse.terminal import short


@styled()
def learner_fit(diagnostics: pd.DataFrame) -> Figure:
    """Held-out R² of each nuisance, a dot for each task."""
    shares = diagnostics.filter(regex="^r2 ").clip(lower=-1)
    figure = Figure(figsize=(WIDTH, 0.9 + 0.5 * shares.shape[1]))
    axis, m = figure.subplots(), len(shares)
    jitter = (np.arange(m) * 0.618 % 1 - 0.5) / 2
    for k, (_, column) in enumerate(shares.items()):
        axis.scatter(column, k + jitter, 14 if m < 200 else 3, PALETTE[0], alpha=0.6, linewidths=0, rasterized=m > 200)
    axis.axvline(0, color=INK, lw=0.6, ls=":")
    axis.set_yticks(range(shares.shape[1]), [name[3:] for name in shares.columns])
    axis.set(
        xlabel="Share of variation predicted on held-out rows (R², cut off at -1)", ylim=(shares.shape[1] - 0.5, -0.5)
    )
    return figure


@styled()
def overlap(diagnostics: pd.DataFrame, sites: str) -> Figure:
    ordered = diagnostics.sort_values("lowest propensity")
    figure = Figure(figsize=(WIDTH, 2.4))
    axis, m = figure.subplots(), len(ordered)
    colours = np.where(ordered["clipped"] > 0, PALETTE[5], PALETTE[0])
    low, high = ordered["lowest propensity"], ordered["highest propensity"]
    axis.bar(range(m), np.maximum(high - low, 0.005), 0.7 if m < 200 else 1, low, color=colours, rasterized=m > 200)
    axis.set(
        ylim=(0, 1),
        xticks=[],
        ylabel="Range of propensities",
        xlabel=f"{short(sites).capitalize()} (orange: some were clipped)",
    )
    return figure


@styled()
def placebo(study: pd.DataFrame, made_up: pd.DataFrame) -> Figure:
    both = study.merge(made_up, on="task", suffixes=("", "_placebo"))
    figure = Figure(figsize=(WIDTH, 4))
    axis = figure.subplots()
    x, y = both["own_estimate_placebo"], both["own_estimate"]
    axis.scatter(x, y, 12, PALETTE[0])
    # A name is written only where it has room: to its point's upper right, with no other point or name there.
    across, up = ((values - values.min()) / (np.ptp(values) or 1) for values in (x.to_numpy(), y.to_numpy()))
    named: list[int] = []
    for k, name in enumerate(short(name, 12) for name in both["task"]):
        beside, above, width = across - across[k], up - up[k], 0.012 * (len(name) + 1)
        covered = (beside > 0) & (beside < width) & (above > 0) & (above < 0.05)
        if not covered.any() and not ((np.abs(beside[named]) < 1.5 * width) & (np.abs(above[named]) < 0.045)).any():
            axis.annotate(name, (x[k], y[k]), xytext=(3, 2), textcoords="offset points", size=7)
            named.append(k)
    axis.axline((x.mean(), x.mean()), slope=1, color=GREY, lw=0.8, label="Equal slopes")
    axis.set(xlabel="Placebo slope: a fixed charge, and no response to price", ylabel="Slope in the data")
    axis.legend()
    return figure
