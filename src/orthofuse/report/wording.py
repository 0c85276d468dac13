"""Says what an effect means, in words for a reader who is no statistician."""

import math
import re
from dataclasses import dataclass
from typing import Any

from orthofuse.models.catalogue import Words, model_class

SUMMARIES = Words(
    sentence="the effect is {estimate}",
    label="Effect",
    assumption="The estimates are taken to be unbiased and independent, with the errors given.",
)


def number(value: float, error: float | None = None) -> str:
    """To the digits that an error of this size supports, or to three."""
    size = error * 10 if error and math.isfinite(error) else abs(value)
    if not size or not math.isfinite(value + size):
        return f"{value:g}"
    decimals = 2 - math.floor(math.log10(size))
    text = f"{value:.3g}" if not -9 < decimals < 9 else f"{value:,.{max(decimals, 0)}f}"
    return text.replace("-", "−")


def _logged(formula: str) -> str | None:
    """What the formula takes the logarithm of, if that is all it does. log(1 + x) gives no percentages."""
    found = re.fullmatch(r"log\(([^()]*|`[^`]*`)\)", formula.strip())
    return found[1] if found and not re.search(r"(^|[+-])\s*[\d.]+\s*($|[+-])", found[1]) else None


@dataclass(frozen=True)
class Wording:
    model: Any  # a model, its name, or "summaries"
    outcome: str
    treatments: list[str]
    task: str
    standardised: bool = False
    given_title: str | None = None
    outcome_words: str | None = None
    treatment_words: str | None = None

    @classmethod
    def restored(cls, stored, settings, terms):
        return cls("summaries", "", [], "task")

    @property
    def _model(self) -> Any:
        return model_class(self.model) if isinstance(self.model, str) and self.model != "summaries" else self.model

    @property
    def _words(self) -> Words:
        return SUMMARIES if self.model == "summaries" else getattr(self._model, "words", Words())

    @property
    def _slope(self) -> bool:
        return hasattr(self._model, "about") and self._model.about.slope

    @property
    def _elasticity(self) -> bool:
        return self._slope and not self.standardised and all(map(_logged, [self.outcome, *self.treatments]))

    @property
    def _outcome(self) -> str:
        return self.outcome_words or (self._elasticity and _logged(self.outcome)) or self.outcome

    def _treatment(self, term: str) -> str:
        words = self.treatment_words if len(self.treatments) == 1 else None
        return words or (self._elasticity and _logged(term)) or term

    @property
    def title(self) -> str:
        if self.given_title or self.model == "summaries":
            return self.given_title or f"{self._outcome}, by {self.task}"
        treatments = " and ".join(map(self._treatment, self.treatments))
        return f"How {self._outcome} varies with {treatments}, by {self.task}"

    @property
    def label(self) -> str:
        if self.standardised:
            return "Standardised slope"
        return "Elasticity" if self._elasticity else self._words.label.format(outcome=self._outcome)

    @property
    def meaning(self) -> str:
        if self.model == "summaries":
            return f"Effects are in the units of the column {self.outcome}."
        treatment = self._treatment(self.treatments[0]) if len(self.treatments) == 1 else "a treatment"
        if self.standardised:
            return (
                f"Each number is a standardised slope, not an elasticity: the change in {self.outcome}, in standard "
                f"deviations, when {' or '.join(self.treatments)} is one standard deviation higher."
            )
        if self._elasticity:
            return (
                f"Each number is an elasticity: the percentage change in {self._outcome} when {treatment} is 1% higher."
            )
        return self._words.meaning.format(outcome=self._outcome, treatment=treatment)

    @property
    def estimand(self) -> str:
        return self._words.estimand

    @property
    def assumption(self) -> str:
        return self._words.assumption

    def sentence(self, term: str, estimate: float, error: float) -> str:
        size, way = number(abs(estimate), error), "higher" if estimate > 0 else "lower"
        treatment, signed = self._treatment(term), number(estimate, error)
        if self.standardised:
            return f"the standardised slope on {treatment} is {signed}"
        if self._elasticity:
            return f"a 1% higher {treatment} goes with {size}% {way} {self._outcome}"
        return self._words.sentence.format(
            outcome=self._outcome, treatment=treatment, term=term, estimate=signed, size=size, way=way
        )
