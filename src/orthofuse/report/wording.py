"""Says what an effect means, in plain words and with the user's own word for a task."""

import re
from collections.abc import Callable

from orthofuse.inference.answers import Answers, Subject
from orthofuse.models.model import Words
from orthofuse.table.roles import WHOLE_TABLE

SUMMARIES = Words(
    sentence="the effect is {estimate}",
    label="Effect",
    assumption="The estimates are taken to be unbiased and independent, with the errors given.",
)
KNOWN = [
    "state",
    "school",
    "store",
    "hospital",
    "county",
    "country",
    "district",
    "region",
    "city",
    "clinic",
    "branch",
    "firm",
    "company",
    "study",
    "trial",
    "site",
    "village",
    "market",
    "province",
    "plant",
    "centre",
    "center",
    "zone",
]
NO_NOUN = {"task", "id", "name", "code", "key", "index", "label", "level", "postal", "number", "no", "nr", "fips"}
QUOTED_OR_TASK = re.compile(r"(?<!\w)'[^']*'|\b([Aa] )?([Tt]ask)(\(s\)|s\b|\b)(?![-_]|\s*=)")


def site_word(column: str) -> str:
    """From the name of the task's column, as schoolidk gives school and store_id gives store."""
    parts = [
        part.lower() for part in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", column) if part.lower() not in NO_NOUN
    ]
    for part in reversed(parts):
        if known := next((word for word in KNOWN if re.fullmatch(f"{word}s?(id\\w?|name|code|num)?", part)), None):
            return known
    is_a_word = len(parts) == 1 and len(parts[0]) > 3 and re.fullmatch(r"[A-Za-z_ ]+", column)
    return parts[0] if is_a_word and not parts[0].endswith(("s", "id")) else "site"


def plural(word: str) -> str:
    if re.search("[^aeiou]y$", word):
        return f"{word[:-1]}ies"
    return f"{word}es" if word.endswith(("s", "x", "ch", "sh")) else f"{word}s"


def in_their_words(text: str, site: str) -> str:
    """The text with this word for "task", except within quotes, where a column is named."""

    def swap(found: re.Match[str]) -> str:
        article, task, ending = found.groups()
        if not task:
            return found[0]
        word = plural(site) if ending else site
        if article:
            return f"{article[0]}{'n' * (site[0].lower() in 'aeio')} {word}"
        return word[0].upper() + word[1:] if task == "Task" else word

    return QUOTED_OR_TASK.sub(swap, re.sub(r"(?<![\d,])1 task\(s\)", "1 task", text))


def _logged(formula: str) -> str | None:
    """What the formula takes the logarithm of, if that is all it does. log(1 + x) gives no percentages."""
    found = re.fullmatch(r"log\(([^()]*|`[^`]*`)\)", formula.strip())
    return found[1] if found and not re.search(r"(^|[+-])\s*[\d.]+\s*($|[+-])", found[1]) else None


def wording_of(result: Answers) -> "Wording":
    return Wording(**vars(result.details.subject))


class Wording(Subject):
    @property
    def whole(self) -> bool:
        """Whether the table is one task, since none was named."""
        return self.task == WHOLE_TABLE

    @property
    def ratio(self) -> bool:
        return self._words.ratio

    @property
    def site(self) -> str:
        return self.site_words or ("table" if self.whole else site_word(self.task))

    @property
    def sites(self) -> str:
        return plural(self.site)

    def say(self, text: str) -> str:
        return in_their_words(text, self.site)

    @property
    def _words(self) -> Words:
        return self.words or SUMMARIES

    @property
    def _elasticity(self) -> bool:
        return self.slope and not self.standardised and all(map(_logged, [self.outcome, *self.treatments]))

    @property
    def _outcome(self) -> str:
        return self.outcome_words or (self._elasticity and _logged(self.outcome)) or self.outcome

    def _treatment(self, term: str) -> str:
        words = self.treatment_words if len(self.treatments) == 1 else None
        return words or (self._elasticity and _logged(term)) or term

    @property
    def title(self) -> str:
        if self.given_title or not self.words:
            return self.given_title or f"{self._outcome or 'Effects'}, by {self.site}"
        treatments = " and ".join(map(self._treatment, self.treatments))
        return f"How {self._outcome} varies with {treatments}" + f", by {self.site}" * (not self.whole)

    @property
    def label(self) -> str:
        if self.standardised:
            return "Standardised slope"
        return "Elasticity" if self._elasticity else self._words.label.format(outcome=self._outcome)

    @property
    def meaning(self) -> str:
        if not self.words:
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
