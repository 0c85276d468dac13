"""What the paper's sandwich needs of the rows, at any pooled estimate: the loss's derivatives, summed by group."""

from dataclasses import dataclass

import numpy as np

from orthofuse.arrays import Array, inverse, scaled, sum_by, taken, times
from orthofuse.models.model import Model
from orthofuse.nuisance.absorbing import nested
from orthofuse.nuisance.scores import Scores
from orthofuse.nuisance.task import Links
from orthofuse.summaries.minimum import row_gradients, row_hessians
from orthofuse.summaries.sandwich import influences_by_group, replicate_influences, replicate_sums


@dataclass(frozen=True)
class Derivatives:
    """Weighted, at each task's `theta`. For a quadratic loss the gradient elsewhere is g + H (other - theta).

    There are G sums: one for each replicate of a survey; or for each cell of a task and its groups. Where tasks share
    no groups only the sums' cross-products matter, and so their triangular factor stands for them.
    """

    theta: Array  # (m, d)
    total: Array  # (m, d, d), the Hessian
    factor: Array  # (m,), on the variance
    task: Array  # (G,)
    unit: Array  # (G,)
    links: Links  # (G,)
    gradient: Array  # (G, d)
    hessian: Array  # (G, d, d)
    replicate_scale: float | None = None

    def sandwich(self, scale: Array, theta: Array, label: Array) -> Array:
        """The paper's Psi^-1 Omega Psi^-1 (K, d, d), for losses times `scale` (m,), at fused estimates (m, d)."""
        (m, d), task = theta.shape, self.task
        gradient = scaled(scale[task], self.gradient + times(self.hessian, (theta - self.theta)[task]))
        hessian = sum_by(label, scaled(scale, self.total))
        if self.replicate_scale is not None:
            change = sum_by(label, scaled(scale[task], self.hessian).reshape(m, -1, d, d))
            parts = sum_by(label, gradient.reshape(m, -1, d)), hessian[:, None] + change
            return replicate_influences(*parts, self.replicate_scale)[0].variance
        bread = inverse((hessian + hessian.transpose(0, 2, 1)) / 2)[label[task]]
        influence = scaled(np.sqrt(self.factor)[task], times(bread, gradient))
        return influences_by_group(self.unit, self.links, label[task], influence).variance


def derivatives(model: Model, scores: Scores, theta: Array) -> Derivatives:
    gradient, hessian, by, links = (
        row_gradients(model, scores, theta),
        row_hessians(model, scores, theta),
        scores.by,
        scores.links,
    )
    (m, d), total, scale = theta.shape, by.sum(hessian), None
    if scores.replicates is not None:
        gradient, hessian = replicate_sums(by, scores.replicates.ratios, gradient, hessian)
        (task, unit), scale = np.indices(gradient.shape[:2]).reshape(2, -1), scores.replicates.scale
        sums, links = np.dstack([gradient, (hessian - total[:, None]).reshape(m, -1, d * d)]), Links(unit)
    else:
        second = 0 if links.second is None else links.second
        cell, cells = by.cells(scores.unit * (np.max(second) + 1) + second)
        sums, first = sum_by(cell, np.hstack([gradient, hessian.reshape(-1, d * d)])), np.empty(len(cells.task), int)
        first[cell] = np.arange(len(cell))
        task, unit = cells.task, scores.unit[first]
        links = taken(Links(scores.unit, second=links.second, stratum=links.stratum), first)
        if links.second is None and links.stratum is None and nested(unit, task):
            factors = [np.linalg.qr(sums[part], mode="r") for part in cells.slices]
            sums, task = np.vstack(factors), np.repeat(np.arange(m), list(map(len, factors)))
            links = Links(unit := np.arange(len(task)))
    sums = sums.reshape(len(task), -1)
    return Derivatives(
        theta, total, scores.factor, task, unit, links, sums[:, :d], sums[:, d:].reshape(-1, d, d), scale
    )
