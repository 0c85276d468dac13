"""The headline at each look."""

import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from orthofuse.figures.questions import panels
from orthofuse.figures.style import INK, PALETTE, styled
from orthofuse.terminal import short


@styled()
def over_looks(looks: pd.DataFrame, label: str) -> Figure:
    figure, axes = panels(looks["term"].unique(), 2.9)
    for term, axis in axes.items():
        rows = looks[looks["term"] == term]
        for kind, alpha, name in (("sequence", 0.2, "Over all looks"), ("ci", 0.4, "For one look")):
            limits = rows[f"{kind}_low"], rows[f"{kind}_high"]
            axis.fill_between(rows["look"], *limits, color=PALETTE[0], alpha=alpha, lw=0, label=name)
        axis.plot(rows["look"], rows["estimate"], "o-", color=INK, lw=1, ms=3, label="Estimate")
        if axis.get_ylim()[0] < 0 < axis.get_ylim()[1]:
            axis.axhline(0, color=INK, lw=0.6, ls=":")
        axis.xaxis.set_major_locator(MaxNLocator(8, integer=True))
        axis.set(
            xlabel=f"Look, from {rows['time'].iloc[0][:10]} to {rows['time'].iloc[-1][:10]}", ylabel=short(label, 34)
        )
    figure.legend(*axis.get_legend_handles_labels(), loc="outside upper center", ncols=3)
    return figure
