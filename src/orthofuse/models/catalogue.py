"""The built-in models by name, with their roles and options. The commands and the parameters know a model by this.

It imports no model until one is asked for, so that `--help` need not load NumPy.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from importlib import import_module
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
    """Any single value, one of `choices`, or a `count`. Where it is not set, the class's own default holds."""

    help: str
    choices: tuple[str, ...] = ()
    count: bool = False


@dataclass(frozen=True)
class About:
    name: str
    home: str  # its module in this package, and its class
    summary: str
    keys: tuple[str, ...] = ()  # of `KEYS`
    slope: bool = False  # whether the effect is for each unit of treatment, and so may be an elasticity or standardised

    @property
    def kind(self) -> Any:
        module, name = self.home.split(".")
        return getattr(import_module(f"{__package__}.{module}"), name)


# Each is a parameter `study.KEY` and a flag of `orthofuse fit`, and fills a model's field of that name.
KEYS: dict[str, Role | Option] = {
    "instrument": Role("the instrument, or several with commas", several=True),
    "mediator": Role("the columns through which the treatment may act", several=True),
    "control": Option("the arm that the others are compared with"),
    "pre_outcome": Role("on a wide panel, the outcome before treatment"),
    "unit": Role("on a long panel, the column that names each unit"),
    "comparison": Option("under staggered adoption, which units are controls", ("never", "not-yet")),
    "sample": Option("whether a unit's rows are the same people in each period", ("panel", "cross-sections")),
    "adopted": Role("on a long panel, each unit's first period of treatment; blank for never"),
    "anticipation": Option("the number of periods by which the effect may come early", count=True),
    "method": Option("where whole tasks are treated, how their controls are weighted", ("plain", "synthetic")),
    "base": Option(
        "on a long panel, the periods before adoption that plain changes start from", ("auto", "last", "all")
    ),
    "target": Option("whose effect it is", ("all", "treated")),
    "contrast": Option("how the arms' means are compared", ("difference", "ratio")),
    "propensity": Role("a known chance of treatment: a number, a column, or randomised", words=("randomised",)),
    "trials": Role("where rows are counts: the number of people among whom the outcome counts events"),
}
_OF_DID = "pre_outcome", "unit", "control", "comparison", "sample", "adopted", "anticipation", "method", "base"
_MODELS = (
    About("ate", "ate.ATE", "arms", ("control", "target", "contrast", "propensity", "trials")),
    About("did", "did.DiD", "before and after", _OF_DID),
    About("mediation", "mediation.Mediation", "direct and indirect effects", ("mediator", "control")),
    About("pliv", "pliv.PLIV", "with an instrument", ("instrument",), slope=True),
    About("plm", "plm.PLM", "a slope", slope=True),
)
MODELS = {about.name: about for about in _MODELS}


def goes_with(key: str) -> str:
    """A sentence's start that names the models which take this key."""
    names = [f"'{name}'" for name, about in MODELS.items() if key in about.keys]
    return f"{key} goes with the model{'s' * (len(names) > 1)} {' and '.join(names)}"
