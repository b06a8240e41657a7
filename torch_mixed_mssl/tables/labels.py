"""When two values are one label: the rules for covariates, outcomes and random effects alike.

Spaces never tell labels apart, and case does so only for identifiers. A label is also found after
it has changed its type, as when ``"001"`` is read back as 1, or a date as text.
"""

import datetime
import numbers
import re
import unicodedata
from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from .table import warn

Label = str | bool | int | float

ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([ T]\d\d:\d\d(:\d\d(\.\d+)?)? ?(Z|[-+]\d\d:?\d\d)?)?")
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
# Accents, and punctuation that is no sign and separates no digits.
_ORNAMENT = re.compile(r"(?<!\d)[\s.,;:_'\"\u0300-\u036f]|[\s.,;:_'\"](?!\d)|(?<=\w)-(?=[^\W\d])")


def as_label(value: object) -> Label:
    """A label that can be saved."""
    value = value.item() if isinstance(value, np.number | np.bool_) else value
    return value if isinstance(value, bool | int | float) else str(value)


def label_key(value: object, keep_case: bool = False) -> tuple[int, float | str]:
    """What identifies and orders a label."""
    if isinstance(label := as_label(value), numbers.Real):
        return 0, label
    text = " ".join(unicodedata.normalize("NFKC", str(label)).split())
    if (folded := text.casefold()) in ("true", "false"):
        return 0, folded == "true"
    if (date := _as_date(text)) is not None:
        return 1, date
    return 1, text if keep_case else folded


def match_labels(
    labels: Sequence[object], known: Sequence[Label], keep_case: bool = False
) -> np.ndarray:
    """Each label's position among those ``known``, and -1 where it is none of them, or several."""
    exact = {label: place for place, label in enumerate(known)}
    places = np.array([exact.get(as_label(label), -1) for label in labels], dtype=np.int64)
    if (places >= 0).all():
        return places
    keys = [label_key(label, keep_case) for label in known]
    by_key = {key: place for place, key in enumerate(keys)}
    numerals: dict[float | None, int] = {}
    for place, (is_text, value) in enumerate(keys):
        if is_text:
            number = _as_number(value)
            numerals[number] = -1 if number in numerals else place
    for i in np.flatnonzero(places < 0).tolist():
        is_text, value = key = label_key(labels[i], keep_case)
        # Two texts of one number may well be two labels, such as plots 1.1 and 1.10.
        retyped = by_key.get((0, _as_number(value)), -1) if is_text else numerals.get(value, -1)  # type: ignore[arg-type]
        places[i] = by_key.get(key, retyped)
    return places


def find_lookalike(labels: Sequence[Label], known: Sequence[Label]) -> tuple[Label, Label] | None:
    """The first label that differs only in its spelling from another of those ``known``."""
    spellings = {_skeleton(label): label for label in reversed(known)}
    twins = ((label, spellings.get(_skeleton(label), label)) for label in labels)
    return next(((label, twin) for label, twin in twins if label != twin), None)


def warn_of_lookalikes(labels: Sequence[Label], where: str) -> None:
    """Of a column's distinct labels."""
    if pair := find_lookalike(labels, labels):
        warn(
            f"{where} holds both {pair[1]!r} and {pair[0]!r}, which are taken as two labels. If "
            "they are one, spell them alike."
        )


def _skeleton(label: Label) -> Hashable:
    is_text, value = label_key(label)
    number = _as_number(value) if is_text else value
    return _ORNAMENT.sub("", unicodedata.normalize("NFD", str(value))) if number is None else number


def _as_number(text: object) -> float | None:
    if not _NUMBER.fullmatch(text := str(text)):
        return None
    return int(text) if text.isdigit() else float(text)


def _as_date(text: str) -> str | None:
    """One spelling for each moment. Midnight stands for its day, in any time zone."""
    try:
        moment = pd.Timestamp(text) if ISO_DATE.fullmatch(text) else None
    except ValueError:
        return None
    if moment is None or moment.time() == datetime.time():
        return moment and moment.date().isoformat()
    return (moment.tz_convert(None) if moment.tz else moment).isoformat()
