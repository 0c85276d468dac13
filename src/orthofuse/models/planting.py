"""What `check` hands to a model whose effect does not simply add to the outcome."""

from dataclasses import dataclass

from orthofuse.arrays import Array


@dataclass(frozen=True)
class Drawn:
    """One synthetic replicate before its effects. A model's `plant(frame, roles, drawn)` writes them into the frame."""

    task: Array  # (n,)
    treatment: Array  # (n, k), flags for the arms but control
    real_arm: Array  # (n,) the arm that each row was really in
    place: Array  # (n,) uniform within each arm, and as dependent as the treatment is
    mean: Array  # (n,) of the outcome without treatment
    noise: Array  # (n,)
    donor: Array  # (n,) the real row, of the same task, whose noise that is
    effects: Array  # (n, d)
