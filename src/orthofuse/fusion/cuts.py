"""The exact solution for scalar effects, by recursive minimum cuts.

Put a group of tasks at its best common value. The tasks that belong above that value are the set whose upward
pull most exceeds the penalties that it must break: a minimum cut. If there is no such set the group is a cluster.
Otherwise the broken penalties become constant forces, and the two sides are solved apart.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, maximum_flow

from orthofuse.arrays import MOST_STEPS, Array, renumber
from orthofuse.errors import ConvergenceError
from orthofuse.fusion.problem import LAST_DIGITS, Convergence, Problem

STEPS = 2.0**29  # a residual capacity, up to twice this, must fit SciPy's 32-bit integers


def solve_by_cuts(problem: Problem) -> tuple[Array, Convergence]:
    a, b = problem.a[:, 0, 0], problem.b[:, 0]
    first, second, penalty = problem.first, problem.second, problem.penalty
    size = len(b)
    group, force, settled = np.zeros(size, dtype=int), np.zeros(size), np.zeros(size, dtype=bool)
    depth = 0
    while True:
        depth += 1
        anchor = np.empty(group.max() + 1)
        anchor[group] = b
        offset = b - anchor[group]
        shift = (np.bincount(group, a * offset + force / 2) / np.bincount(group, a))[group]
        pull = np.where(settled, 0.0, 2 * a * (offset - shift) + force)
        noise = LAST_DIGITS * np.bincount(group, a * (np.abs(offset) + np.abs(shift)) + np.abs(force))
        above = _minimum_cuts(group, pull, first, second, penalty, noise)
        broken = above[first] != above[second]
        gain = np.bincount(group, pull * above) - np.bincount(group[first], penalty * broken, len(noise))
        splits = (gain > noise) & (np.bincount(group, ~above) > 0)
        if not splits.any():
            return (anchor[group] + shift)[:, None], Convergence("minimum cuts", depth, 0.0)
        settled = ~splits[group]
        above &= ~settled
        down = penalty * (above[first].astype(float) - above[second])
        force += np.bincount(second, down, size) - np.bincount(first, down, size)
        live = ~broken & ~settled[first]
        first, second, penalty = first[live], second[live], penalty[live]
        group = renumber(2 * group + above)


def _minimum_cuts(group: Array, pull: Array, first: Array, second: Array, penalty: Array, noise: Array) -> Array:
    """Marks the source side of every group's minimum cut, in one flow problem.

    SciPy's flow takes integers. So each round routes the leading 29 bits of what may remain, until the capacity
    left across the cut is rounding error.
    """
    size = len(group)
    source, sink, nodes = size, size + 1, np.arange(size)
    tail = np.concatenate([first, second, np.full(size, source), nodes])
    head = np.concatenate([second, first, nodes, np.full(size, sink)])
    room = np.concatenate([penalty, penalty, np.maximum(pull, 0), np.maximum(-pull, 0)])
    owner = group[np.concatenate([first, first, nodes, nodes])]
    above = np.concatenate([pull > 0, [True, False]])
    for _ in range(MOST_STEPS):
        left = np.bincount(owner, room * (above[tail] & ~above[head]), len(noise))
        left[left <= noise] = 0
        if not left.any():
            return above[:size]
        unit = np.where(left > 0, left / STEPS, np.inf)[owner]
        # Twice the bound: an arc that is merely capped can then never look saturated.
        steps = np.minimum(room / (2 * unit), STEPS).astype(np.int32)
        used = np.flatnonzero(steps)
        capacity = sparse.csr_array((steps[used], (tail[used], head[used])), shape=(size + 2, size + 2))
        flow = maximum_flow(capacity, source, sink).flow
        open_arcs = np.flatnonzero(left[owner] > 0)
        routed = flow[tail[open_arcs], head[open_arcs]] * 2.0 * unit[open_arcs]
        room[open_arcs] = np.maximum(room[open_arcs] - routed, 0)
        reached = np.zeros(size + 2, dtype=bool)
        reached[breadth_first_order((capacity - flow) > 0, source, return_predecessors=False)] = True
        above[:size] = np.where(left[group] > 0, reached[:size], above[:size])
    raise ConvergenceError("The minimum cut did not settle. Rescale the effects, or use the solver 'cvxpy'.")


def solve_uniform(a: Array, b: Array, penalty: float) -> tuple[Array, Convergence]:
    """One penalty for all pairs, without listing them: a cut's cost then depends on its size alone."""
    theta = np.empty(len(b))
    work, cuts = [(np.arange(len(b)), 0.0)], 0
    while work:
        tasks, force = work.pop()
        size, offset = len(tasks), b[tasks] - b[tasks[0]]
        shift = (a[tasks] @ offset + size * force / 2) / a[tasks].sum()
        pull = 2 * a[tasks] * (offset - shift) + force
        order, taken = np.argsort(-pull), np.arange(1, size)
        gain = np.cumsum(pull[order])[:-1] - penalty * taken * (size - taken)
        if size == 1 or gain.max() <= LAST_DIGITS * (np.abs(pull).sum() + size * abs(force)):
            theta[tasks] = b[tasks[0]] + shift
            continue
        top, cuts = int(gain.argmax()) + 1, cuts + 1
        work += [(tasks[order[:top]], force - penalty * (size - top)), (tasks[order[top:]], force + penalty * top)]
    return theta[:, None], Convergence("minimum cuts", cuts + 1, 0.0)
