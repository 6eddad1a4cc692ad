"""Reads text as what it stands for: a number, a date, or a name that is written in another way."""

import contextlib
import datetime
import itertools
import math
import re
import unicodedata
from collections.abc import Hashable, Iterable, Mapping
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

# Numbers

_MISSING_WORDS = frozenset(["", "-", "?", "n/a", "#n/a", "na", "nan", "none", "null"])
# By decimal mark. The other mark, a space or an apostrophe may set the thousands apart.
_NUMBER_WITH = {
    ".": re.compile(r"[-+]?(?=[.,]?\d)([1-9]\d{0,2}([,\s']\d{3})+|\d*)(\.\d*)?([eE][-+]?\d+)?"),
    ",": re.compile(r"[-+]?(?=[.,]?\d)([1-9]\d{0,2}([.\s']\d{3})+|\d*)(,\d*)?([eE][-+]?\d+)?"),
}


def says_missing(cell: Any) -> bool:
    return isinstance(cell, str) and cell.strip().lower() in _MISSING_WORDS


def _marks_that_fit(text: str) -> list[str]:
    return [mark for mark, number in _NUMBER_WITH.items() if number.fullmatch(text.strip())]


def decimal_mark(cells: Iterable[Any]) -> str | None:
    """That of the first text which shows it, as "1,5" and "1,234.5" do, and "1,234" does not."""
    fitting = (_marks_that_fit(cell) for cell in cells if isinstance(cell, str))
    return next((marks[0] for marks in fitting if len(marks) == 1), None)


def read_number(cell: Any, mark: str = ".") -> float:
    """NaN for what is no number. `mark` is the decimal mark of text that could have either."""
    if isinstance(cell, str) and (marks := _marks_that_fit(cell)):
        mark = mark if mark in marks else marks[0]
        cell = re.sub(rf"[^-+\deE{mark}]", "", cell).replace(",", ".")
    try:
        return float(cell)
    except (TypeError, ValueError, OverflowError):
        return math.nan


def describe_text(texts: Iterable[str]) -> str:
    """What is wrong with text where numbers should be, and the remedy."""
    distinct = list(dict.fromkeys(texts))
    # One bad cell makes a file's whole column text, so the first text is seldom the culprit.
    for text in distinct:
        with contextlib.suppress(ValueError):
            float(text)
            continue
        if ";" in text or "\t" in text:
            advice = "Was the file read with the wrong separator? See read_csv's sep"
        elif "," in text and not math.isnan(read_number(text)):
            advice = "Say what the comma means, with read_csv's decimal=',' or thousands=','"
        else:
            advice = (
                "If that marks a missing value, make it NaN, as with read_csv's "
                f"na_values=[{text!r}]. Leave out a column that is not numeric"
            )
        return f"text: {text!r}. {advice}"
    example = f", such as {distinct[0]!r}" if distinct else ""
    return f"text{example}. It reads as numbers, so convert it, as with astype(float)"


# Dates

MONTH_NAME = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)"
_MONTH = rf"{MONTH_NAME}[a-z]{{0,6}}"
_YEAR = r"(19|20)\d\d"
# Each way to write a date, and the formats that its parts may stand for.
_DATE_FORMS = {
    rf"{_YEAR}([-/.]\d\d?[-/.]\d\d?|[-/][01]?\d|[01]\d[0-3]\d)": ["ISO8601"],
    rf"\d\d?[-/. ]\d\d?[-/. ]{_YEAR}": ["%d %m %Y", "%m %d %Y"],
    r"\d\d?/\d\d?/\d\d": ["%d %m %y", "%m %d %y", "%y %m %d"],
    rf"\d\d?[-/. ]*{_MONTH}[-/., ]*(19|20)?\d\d": ["%d %b %Y", "%d %b %y", "%y %b %d"],
    rf"{_MONTH}[-/. ]+(\d\d?[-/., ]+)?{_YEAR}": ["%b %d %Y", "%b %Y"],
}
_DATES = {re.compile(rf"\s*{form}($|[ T])", re.I): formats for form, formats in _DATE_FORMS.items()}
_DATE_PART = re.compile(rf"\d+|{MONTH_NAME}", re.I)


def _formats_of(text: str) -> list[str]:
    return next((formats for date, formats in _DATES.items() if date.match(text)), [])


def is_date(cell: Any) -> bool:
    """Whether it is a date, or text that starts with one."""
    if isinstance(cell, str):
        return bool(_formats_of(cell))
    return isinstance(cell, (datetime.date, np.datetime64, pd.Period))


def as_dates(labels: pd.Index) -> pd.Index | None:
    """None unless they are all dates, and can be read in just one way: 01/02/2024 alone has two."""
    if labels.hasnans:
        return None
    if isinstance(labels, pd.CategoricalIndex):
        labels = labels.categories.take(labels.codes)
    if isinstance(labels, pd.PeriodIndex) or labels.dtype.kind == "M":
        return labels
    if not is_date(first := labels[0]):
        return None
    formats = _formats_of(first) if isinstance(first, str) else ["ISO8601"]
    if formats != ["ISO8601"]:
        parts = (_DATE_PART.finditer(str(label)) for label in labels.tolist())
        labels = pd.Index([" ".join(part[0] for part in date) for date in parts])
    readings = []
    for form in formats:
        with contextlib.suppress(TypeError, ValueError):
            readings.append(pd.to_datetime(labels, format=form, utc=True).tz_localize(None))
    return readings[0] if len(readings) == 1 else None


# Names

_NUMERAL = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d{1,3})?")
_ACCENTS_AND_INVISIBLES = re.compile("[\u0300-\u036f\u200b-\u200d\ufeff]")
_DASHES = re.compile("[\u2010-\u2015\u2212]")
_MIDNIGHT = re.compile(r"(?<=\d)[t ]00:00(:00(\.0+)?)?$")
_PADDING = re.compile(r"(?<![\d.])0+(?=\d)")
# A dash at either end is a sign, as in the grade "A-".
_SEPARATORS = re.compile(r"[\s_./,:|'’]+|(?<=.)-(?=.)")
_BETWEEN_DIGITS = re.compile(r"(?<=\d)[\s_/,:|-]+(?=\d)")
_DECIMAL_POINT = re.compile(r"(?<=\d)\.(?=\d)")


def spelling(name: Any) -> Hashable:
    """The same for names that differ in case, accents, separators, quotes or padding with zeros."""
    if isinstance(name, tuple):
        return tuple(map(spelling, name))
    text = name.decode(errors="replace") if isinstance(name, bytes) else str(name)
    if not text.isascii():
        with contextlib.suppress(UnicodeError):  # UTF-8 that was read as Windows text
            text = text.encode("cp1252").decode()
        text = _ACCENTS_AND_INVISIBLES.sub("", unicodedata.normalize("NFKD", text))
        text = _DASHES.sub("-", text)
    text = text.casefold().strip().strip("\"'")
    if _NUMERAL.fullmatch(text):
        return Decimal(text)
    text = _PADDING.sub("", _MIDNIGHT.sub("", text))
    # Numbers stay apart, or "1-11" would be "11-1".
    text = _DECIMAL_POINT.sub("\0", _BETWEEN_DIGITS.sub("\0", text))
    return _SEPARATORS.sub("", text)


class Spellings:
    """Looks up the keys of a growing dict by their spelling, and spells each of them only once."""

    def __init__(self) -> None:
        self._names: dict[Hashable, Any] = {}
        self._n_spelt = 0

    def find_twins(self, new: list[Any], known: Mapping[Any, Any]) -> list[tuple[Any, Any]]:
        """Each new name that respells a known one, with that one."""
        if not new or not known:
            return []
        if len(known) < self._n_spelt:
            self._n_spelt = 0
        for name in itertools.islice(known, self._n_spelt, None):
            self._names[spelling(name)] = name
        self._n_spelt = len(known)
        pairs = [(name, self._names.get(spelling(name))) for name in new]
        return [(name, twin) for name, twin in pairs if twin is not None and twin in known]
