"""Figures about the clusters: the map, the fusion path and the co-clustering matrix."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.patches import Patch, Rectangle
from matplotlib.ticker import MaxNLocator

from orthofuse.report.figures.style import GREY, INK, PALETTE, WIDTH, cluster_colours, styled
from orthofuse.states import STATES, find_state
from orthofuse.terminal import short


def are_states(names: pd.Series) -> bool:
    """Two tasks called IN and OR are more likely something else."""
    found = [find_state(name) for name in names.unique()]
    known = [state for state in found if state]
    return len(set(known)) == len(known) >= max(0.9 * len(found), 3)


@styled()
def state_map(tasks: pd.DataFrame, by_cluster: bool, rounded: Callable[[float], str]) -> Figure:
    """One tile a state, so that small states are as legible as large ones. `tasks` holds one term.

    Where clusters are no more than a rough summary, colours show the robust estimates instead.
    """
    figure = Figure(figsize=(WIDTH, 5.4))
    axis, count = figure.subplots(), tasks["cluster"].max() + 1
    colours, values = cluster_colours(count), tasks["estimate" if by_cluster else "robust_estimate"].to_numpy()
    shades = (
        colours[tasks["cluster"]] if by_cluster else colormaps["RdBu_r"](0.5 + 0.45 * values / (abs(values).max() or 1))
    )
    by_state = {
        find_state(name): (shade, rounded(value))
        for name, shade, value in zip(tasks["task"], shades, values, strict=True)
    }
    for state in STATES:
        colour, text = by_state.get(state, (np.array([0.75, 0.75, 0.75, 1]), ""))
        axis.add_patch(Rectangle((state.column, state.row), 0.94, 0.94, fc=colour, ec="#ddd", lw=0.5))
        ink = "white" if colour[:3] @ [0.3, 0.59, 0.11] < 0.5 else INK
        axis.text(state.column + 0.47, state.row + 0.36, state.code, ha="center", va="center", color=ink, weight="bold")
        size = min(8, 64 / max(len(text), 1))
        axis.text(state.column + 0.47, state.row + 0.68, text, ha="center", va="center", color=ink, size=size)
    axis.set(xlim=(0, 11), ylim=(8, 0), aspect="equal")
    axis.axis("off")
    if by_cluster and count <= 12:
        keys = [Patch(color=colour, label=f"Cluster {k}") for k, colour in enumerate(colours)]
        figure.legend(handles=keys, loc="outside lower center", ncols=min(count, 6))
    return figure


@styled()
def fusion_path(candidates: pd.DataFrame, label: str) -> Figure:
    figure = Figure(figsize=(WIDTH, 3.2))
    path, score = figure.subplots(1, 2, width_ratios=[3, 2])
    rows, chosen = candidates.to_dict("records"), candidates[candidates["chosen"]].iloc[0]
    for position, row in enumerate(rows):
        sizes = np.array(row["sizes"])
        colour = PALETTE[0] if row["chosen"] else GREY
        many = len(sizes) > 100
        path.scatter(
            [position] * len(sizes), row["estimates"], 6 + 150 * sizes / sizes.sum(), colour, zorder=2, rasterized=many
        )
        if position and not many:  # each cluster is joined to the coarser one that holds its middle task
            before = rows[position - 1]
            parents = np.searchsorted(np.cumsum(before["sizes"]), np.cumsum(sizes) - sizes / 2)
            path.plot(
                [position - 1, position], [np.array(before["estimates"])[parents], row["estimates"]], c=GREY, lw=0.6
            )
    excess = candidates["criterion"] - chosen["criterion"]
    score.plot(np.log10(1 + excess), "o-", color=GREY, ms=4, lw=0.8)
    score.plot([chosen.name], [0], "o", color=PALETTE[0], ms=8, label="Chosen")
    ticks = [10**k * (k > 0) for k in range(int(np.log10(1 + excess.max())) + 2)]
    score.set_yticks(np.log10(1.0 + np.array(ticks, dtype=float)), [f"{tick:g}" for tick in ticks])
    score.legend()
    for axis, name in ((path, short(label, 40)), (score, "Criterion above the best")):
        axis.set_xticks(range(len(rows)), candidates["clusters"].astype(str), rotation=90 * (len(rows) > 10))
        axis.set(xlabel="Number of clusters", ylabel=name, xlim=(-0.5, len(rows) - 0.5))
    return figure


@styled()
def coclustering(matrix: pd.DataFrame, sites: str) -> Figure:
    m = len(matrix)
    side = float(np.clip(2.2 + 0.1 * m, 3, 6.5))
    figure = Figure(figsize=(side + 1, side))
    axis = figure.subplots()
    image = axis.imshow(matrix, cmap="Blues", vmin=0, vmax=1, interpolation="nearest")
    if m <= 60:
        names, size = [short(name, 16) for name in matrix.index], float(np.clip(350 / m, 5, 9))
        axis.set_xticks(range(m), names, rotation=90, fontsize=size)
        axis.set_yticks(range(m), names, fontsize=size)
    else:
        axis.set(xticks=[], yticks=[], xlabel=f"{short(sites).capitalize()}, by cluster and estimate")
    axis.tick_params(length=0)
    figure.colorbar(image, shrink=0.6, label="Chance of being nearest to the same cluster", ticks=MaxNLocator(5))
    return figure
