"""What the words above and beside a table say of its direction, its kind and its units."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

from ..._base.types import BoolArray

_SOURCE = {
    "from",
    "source",
    "src",
    "origin",
    "start",
    "initial",
    "current",
    "old",
    "previous",
    "prev",
    "before",
    "i",
    "u",
    "row",
}
_TARGET = {
    "to",
    "target",
    "dst",
    "dest",
    "destination",
    "end",
    "final",
    "next",
    "new",
    "after",
    "j",
    "v",
    "col",
    "column",
}
_KINDS = {
    "times": r"(mean|average|expected)?times?|mt[tb][fr]|durations?|delays?|lifetimes?|sojourn"
    r"|hours|days|years",
    "counts": r"counts?|n|number|freq(uency|uencies)?|observed|observations|tally|cases",
    "transition": r"prob\w*|p|pr|chances?|proportions?|fractions?|shares?",
    "rates": r"rates?|intensit\w+|hazards?|q|lambda|propensit\w+",
}
_NEUTRAL = {"weight", "weights", "value", "values", "val", "w", "x", "data"}
_PERCENT = {"%", "percent", "percentage", "percentages", "pct"}
_TRANSFORMED = {"log", "ln", "logit", "odds", "cumulative", "inverse"}
_NOTES = r"notes?|remarks?|comments?|description|refs?|references?|citation|id|index|unnamed"
_UNCERTAINTY = r"se|sd|std|stderr|error|ci|lower|upper|lo|hi|low|high"
_CAUSES = r"actions?|events?|reactions?|labels?|causes?|names?"


class Hints(NamedTuple):
    """What a table says of itself, apart from its numbers."""

    kind: str | None = None  # Named by the heading of the values.
    suggested: str | None = None  # By a title or a sign; it counts if the numbers leave it open.
    by: str | None = None
    unread: str = ""  # A heading that speaks of the direction, and was not understood.
    scaled: str = ""  # A title that gives the values a unit such as "per 1,000".
    listed: bool = False  # Whether it is a list of jumps, whose direction is certain.
    absent: BoolArray = False  # The states that were given no row, as against a row of zeros.
    gaps: bool = False  # Whether missing values were taken as zeros.
    tolerance: float = 0.0  # By which its format lets a row miss its sum.


class Meaning(NamedTuple):
    """What a heading says of the values below it."""

    kind: str | None  # One of those that `decide` takes, or "times".
    per: float  # The values are so many times too large.
    understood: bool


def words_of(heading: str) -> list[str]:
    """In lower case, however they were joined."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", heading.replace("\u2030", " per 1000 "))
    return re.findall(r"[^\W\d_]+|\d[\d,]*|%", spaced.casefold())


def direction_of(heading: str) -> str | None:
    """Where the sources are, if this heads the rows: "row" if it names them first, or "column"."""
    words = words_of(
        re.sub(
            r"(?i)^(from|to)(?=state|node)|(?<=state)(?=from$|to$)", lambda m: m[0] + " ", heading
        )
    )
    plain = [word for word in words if word in ("from", "to")]
    for word in plain or words:
        if word in _SOURCE | _TARGET and (len(word) > 1 or len(words) == 1):
            return "row" if word in _SOURCE else "column"
    return None


def meaning_of(heading: str) -> Meaning:
    """A rate or a probability comes before a time or a count, as in "rate per 1000 hours"."""
    words = words_of(heading)
    kinds = [kind for kind, names in _KINDS.items() if any(re.fullmatch(names, w) for w in words)]
    kind, per, text = kinds[-1] if kinds else None, 1.0, " ".join(words)
    if _PERCENT & set(words) or "per cent" in text:
        kind, per = "rates" if kind == "rates" else "transition", 100.0
    elif base := re.search(r"\bper (1[0,]*0(?: 000)*\b|thousand|million)( k\b)?", text):
        per = {"thousand": 1e3, "million": 1e6}.get(base[1]) or float(re.sub("[, ]", "", base[1]))
        kind, per, text = (
            "transition" if kind == "transition" else "rates",
            per * (1000 if base[2] else 1),
            text.replace(base[0], ""),
        )
    scaled = re.search(r"\b1[0,]*0\b|\bper \d|\b1 e \d|thousand|million|\bfit\b|\bppm\b", text)
    known = kind is not None or set(words) <= _NEUTRAL
    return Meaning(kind, per, known and not scaled and not _TRANSFORMED & set(words))


def suggestion_of(titles: Sequence[str]) -> str | None:
    """The kind that a table's titles name, if they name just one."""
    words = {word for title in titles for word in words_of(title) if len(word) > 2 or word == "%"}
    kinds = {kind for kind, names in _KINDS.items() if any(re.fullmatch(names, w) for w in words)}
    if any(re.search(r"(?i)\b(mean times?|mt[tb][fr])\b", title) for title in titles):
        return "times"
    kinds = (kinds | ({"transition"} if words & _PERCENT else set())) - {"times"}
    return kinds.pop() if len(kinds) == 1 else None


def doubts_in(corner: str, titles: Sequence[str]) -> dict[str, Any]:
    """The `unread` and `scaled` of a matrix's hints."""
    unread = [corner] * bool(re.search(r"\w\s*(\\|/|->|\u2192)\s*\w", corner))
    unread += [title for title in titles if re.search(r"(?i)\bcolumns?\b", title)]
    scaled = [title for title in (*titles, corner) if meaning_of(title).per > 100]
    return {"unread": next(iter(unread), ""), "scaled": next(iter(scaled), "")}


def is_aside(heading: str) -> bool:
    """Whether a column holds notes or error bars."""
    return any(re.fullmatch(f"{_NOTES}|{_UNCERTAINTY}", word) for word in words_of(heading))


def is_cause(heading: str) -> bool:
    """Whether a column says why a jump happens, so that jumps between the same states add."""
    return any(re.fullmatch(_CAUSES, word) for word in words_of(heading))
