"""Dates as text. Day-first or month-first is inferred from all of them together."""

import contextlib
import re
from collections.abc import Callable, Iterable
from datetime import date

import numpy as np

from koopcast.data.names import words
from koopcast.errors import KoopcastError

# The positions of the year, the month and the day among a date's three numbers.
ORDERS = {"day_first": (2, 1, 0), "month_first": (2, 0, 1), "year_first": (0, 1, 2)}

# How each month's name starts in English, German, French, Spanish, Italian, Portuguese and Dutch.
_MONTHS = [
    re.compile(pattern)
    for pattern in (
        "jan|ene|gen", "fe[bv]", "mar|mrz|mrt|maa|maer", "a[pbv]r", "ma[iyg]|mei", "jun|juin|giu",
        "jul|juil|lug", "aug|ago|aou", "se[pt]", "o[ck]t|ott|out", "nov", "de[cz]|dic",
    )
]  # fmt: skip


def parse_dates(texts: list[str], order: str | None) -> np.ndarray:
    """The dates as datetime64[D], with NaT for a text that is not a date. `order` applies to ambiguous texts only."""
    parsed = np.full(len(texts), np.datetime64("NaT", "D"))
    for position, text in enumerate(texts):
        if fields := _fields(text):
            numbers, stated_order = fields
            year, month, day = (numbers[place] for place in ORDERS[stated_order or order or "day_first"])
            if year <= 99:
                year += 1900 if year > 69 else 2000
            with contextlib.suppress(ValueError, OverflowError):
                parsed[position] = date(year, month, day)
    return parsed


def infer_order(
    texts: Iterable[str], more: Callable[[], Iterable[str]], american: bool, usual: str | None
) -> str | None:
    """The key of `ORDERS` in which the dates are written, or None if no text is ambiguous.

    The texts decide if they can, with the other files' dates from `more` if needed. Otherwise the order is `usual`,
    which the model was fitted with; or month first if the file is `american`; or day first for dates with dots.
    """
    ambiguous_texts = _ambiguous(texts)
    if not ambiguous_texts:
        return None
    possible = _possible_orders(ambiguous_texts)
    if len(possible) > 1:
        possible = _possible_orders(sorted({*ambiguous_texts, *_ambiguous(more())}))
    if len(possible) == 1:
        return possible[0]
    if usual in possible:
        return usual
    if "." in ambiguous_texts[0] or american:
        return "month_first" if american else "day_first"
    raise KoopcastError(
        f"Dates like {ambiguous_texts[0]!r} could be day-first or month-first. Set data.dates=day_first or month_first."
    )


def _possible_orders(texts: list[str]) -> list[str]:
    """The orders that parse the most texts, except any that gives under half as many consecutive days as the best."""
    candidates = {order: parse_dates(texts, order) for order in ORDERS}
    if any(re.search(r"\d{4}", text) for text in texts):
        del candidates["year_first"]
    fewest = min(np.isnat(dates).sum() for dates in candidates.values())
    candidates = {
        order: dates[~np.isnat(dates)] for order, dates in candidates.items() if np.isnat(dates).sum() == fewest
    }
    if len({dates.tobytes() for dates in candidates.values()}) == 1:
        return list(candidates)[:1]
    consecutive_days = {
        order: int((np.diff(np.unique(dates)).astype(int) == 1).sum()) for order, dates in candidates.items()
    }
    return [order for order in candidates if 2 * consecutive_days[order] >= max(consecutive_days.values())]


def _ambiguous(texts: Iterable[str]) -> list[str]:
    """The texts that do not show the order of their day, month and year."""
    return [text for text in texts if (fields := _fields(text)) and fields[1] is None]


def _fields(text: str) -> tuple[list[int], str | None] | None:
    """A date's three numbers, and their order if the text shows it. None if the text is not a date."""
    digits = re.findall(r"\d+", text)
    if len(digits) == 1 and len(digits[0]) == 8:
        digits = [digits[0][:4], digits[0][4:6], digits[0][6:]]
    if len(digits) == 3:
        return [int(number) for number in digits], "year_first" if len(digits[0]) == 4 else None
    # The last word that looks like a month is used. A weekday comes first, and may look like one, as "mardi" does.
    months = [
        position + 1
        for word in re.findall(r"[a-z]{3,}", words(text))
        for position, month in enumerate(_MONTHS)
        if month.match(word)
    ]
    if len(digits) == 2 and months:
        return [int(digits[0]), months[-1], int(digits[1])], "year_first" if len(digits[0]) == 4 else "day_first"
    return None
