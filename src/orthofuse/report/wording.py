"""Says what an effect means, in words for a reader who is no statistician."""

import re
from collections.abc import Callable
from dataclasses import asdict, dataclass, fields
from typing import Any

from orthofuse.models.catalogue import Words, model_class, models
from orthofuse.report.sites import in_their_words, plural, site_word

OWN_LOSS = Words(
    meaning="Each number is the minimum of your loss.", sentence="the effect is {estimate}", label="Effect"
)
SUMMARIES = Words(
    sentence="the effect is {estimate}",
    label="Effect",
    assumption="The estimates are taken to be unbiased and independent, with the errors given.",
)


def _logged(formula: str) -> str | None:
    """What the formula takes the logarithm of, if that is all it does. log(1 + x) gives no percentages."""
    found = re.fullmatch(r"log\(([^()]*|`[^`]*`)\)", formula.strip())
    return found[1] if found and not re.search(r"(^|[+-])\s*[\d.]+\s*($|[+-])", found[1]) else None


@dataclass(frozen=True)
class Wording:
    model: Any  # a model, its name, "summaries", or what `stored` kept of it
    outcome: str
    treatments: list[str]
    task: str  # the column
    standardised: bool = False
    given_title: str | None = None
    outcome_words: str | None = None
    treatment_words: str | None = None
    site_words: str | None = None
    synthetic: bool = False

    def stored(self) -> dict[str, Any]:
        """As plain values, which a result keeps."""
        model = self.model if self.model == "summaries" else {"words": asdict(self._words), "slope": self._slope}
        return {field.name: getattr(self, field.name) for field in fields(self)} | {"model": model}

    @classmethod
    def restored(cls, stored: dict[str, Any], settings: dict[str, Any], terms: list[str]) -> "Wording":
        """A result of format 1 kept no wording, so its settings stand in."""
        if stored:
            return cls(**stored)
        model, outcome = (settings.get(key) or settings.get(f"study.{key}") or "" for key in ("model", "outcome"))
        model = model.lower() if model.lower() in models() and not settings.get("study.estimate") else "summaries"
        standardised = settings.get("study.standardise", False)
        return cls(model, outcome * (model != "summaries"), terms, settings.get("study.task", "site"), standardised)

    @property
    def ratio(self) -> bool:
        return self._words.ratio

    @property
    def site(self) -> str:
        return self.site_words or site_word(self.task)

    @property
    def sites(self) -> str:
        return plural(self.site)

    def say(self, text: str) -> str:
        return in_their_words(text, self.site)

    @property
    def _model(self) -> Any:
        return model_class(self.model)() if isinstance(self.model, str) and self.model != "summaries" else self.model

    @property
    def _words(self) -> Words:
        if isinstance(self.model, dict):
            return Words(**self.model["words"])
        return SUMMARIES if self.model == "summaries" else getattr(self._model, "words", OWN_LOSS)

    @property
    def _slope(self) -> bool:
        if isinstance(self.model, dict):
            return self.model["slope"]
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
            return self.given_title or f"{self._outcome or 'Effects'}, by {self.site}"
        treatments = " and ".join(map(self._treatment, self.treatments))
        return f"How {self._outcome} varies with {treatments}, by {self.site}"

    @property
    def label(self) -> str:
        if self.standardised:
            return "Standardised slope"
        return "Elasticity" if self._elasticity else self._words.label.format(outcome=self._outcome)

    @property
    def meaning(self) -> str:
        if self.model == "summaries":
            return f"Effects are in the units of {f'the column {self.outcome}' if self.outcome else 'the estimates'}."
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

    def sentence(self, term: str, estimate: float, rounded: Callable[[float], str]) -> str:
        size, way = rounded(abs(estimate)), "higher" if estimate > 0 else "lower"
        treatment, signed = self._treatment(term), rounded(estimate)
        if self.standardised:
            return f"the standardised slope on {treatment} is {signed}"
        if self._elasticity:
            return f"a 1% higher {treatment} goes with {size}% {way} {self._outcome}"
        return self._words.sentence.format(
            outcome=self._outcome,
            treatment=treatment,
            term=term.replace(" vs ", " than with "),
            against=term.replace(" vs ", " as with "),
            estimate=signed,
            size=size,
            way=way,
        )
