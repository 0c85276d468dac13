"""The user's own word for a task: state, school, store."""

import re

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
