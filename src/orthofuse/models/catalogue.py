"""What a model declares of itself. The commands, the parameters and the report know a model by this alone.

A model is a class in a file of this package, with the attributes `about = About(...)` and `words`. `about` is read from
the file's text, so that `--help` need not load NumPy: write it with literals, `Role` and `Option` only.
"""

import ast
import pkgutil
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cache
from importlib import import_module
from importlib.util import find_spec
from numbers import Real
from typing import Any


@dataclass(frozen=True)
class Role:
    """Names a column, or several. A role that has `words` takes one of them, or a number, in place of a column."""

    help: str
    several: bool = False
    words: tuple[str, ...] = ()

    def columns(self, given: Any) -> list[Any]:
        if given is None or (self.words and (isinstance(given, Real) or given in self.words)):
            return []
        return list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]


@dataclass(frozen=True)
class Option:
    """Any single value, or one of `choices`. Where it is not set, the class's own default holds."""

    help: str
    choices: tuple[str, ...] = ()


@dataclass(frozen=True)
class About:
    """Each of `keys` is a parameter `study.KEY` and a flag of `orthofuse fit`, and fills the class's field KEY."""

    name: str
    summary: str
    keys: Mapping[str, Role | Option] = field(default_factory=dict)
    slope: bool = False  # whether the effect is for each unit of treatment, and so may be an elasticity or standardised


@dataclass(frozen=True)
class Words:
    """How the report speaks of the effect. Make `words` a property where it depends on an option.

    The texts may hold {outcome} and {treatment}, and `sentence` also {term}, {against}, {estimate}, {size} and {way}.
    """

    estimand: str = ""  # whose effect it is, where the effect differs from row to row within a task
    meaning: str = "Each number is the change in {outcome}, in its own units, when {treatment} is one unit higher."
    sentence: str = "one unit more {treatment} goes with {size} {way} {outcome}"
    label: str = "Effect on {outcome}"
    assumption: str = (
        "It is a causal effect only if the covariates hold everything that drives both treatment and outcome."
    )
    ratio: bool = False  # whether the effect is the logarithm of a ratio, which is then what is shown


@cache
def _declared() -> dict[str, tuple[About, str, str]]:
    """By name: each declaration, its module and its class."""
    found, known = {}, {"__builtins__": {}, "About": About, "Role": Role, "Option": Option}
    for module in pkgutil.iter_modules(import_module(__package__).__path__, f"{__package__}."):
        spec: Any = find_spec(module.name)
        classes = [node for node in ast.parse(spec.loader.get_source(module.name)).body if type(node) is ast.ClassDef]
        for owner, line in ((node.name, line) for node in classes for line in node.body):
            if isinstance(line, ast.Assign) and ast.unparse(line.targets[0]) == "about":
                about = eval(compile(ast.Expression(line.value), spec.origin, "eval"), known)
                found[about.name] = about, module.name, owner
    return found


def models() -> dict[str, About]:
    return {name: about for name, (about, _, _) in _declared().items()}


def model_class(name: str) -> Any:
    _, module, owner = _declared()[name]
    return getattr(import_module(module), owner)


def model_keys() -> dict[str, Role | Option]:
    """The roles and options of all models. Models that share a key must mean the same by it."""
    return {key: kind for about in reversed(models().values()) for key, kind in about.keys.items()}


def goes_with(key: str) -> str:
    """A sentence's start that names the models which take this key."""
    names = [f"'{name}'" for name, about in models().items() if key in about.keys]
    return f"{key} goes with the model{'s' * (len(names) > 1)} {' and '.join(names)}"
