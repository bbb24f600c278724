"""Dates as text. Day-first or month-first is inferred from all of them together."""

import contextlib
import re
from collections.abc import Callable, Iterable
from datetime import date

import numpy as np

from koopcast.data.names import words
from koopcast.errors import KoopcastError

ORDERS = {"day_first": (2, 1, 0), "month_first": (2, 0, 1), "year_first": (0, 1, 2)}  # where year, month, day stand

# English, German, French, Spanish, Italian, Portuguese and Dutch.
_MONTHS = [
    re.compile(pattern)
    for pattern in (
        "jan|ene|gen", "fe[bv]", "mar|mrz|mrt|maa|maer", "a[pbv]r", "ma[iyg]|mei", "jun|juin|giu",
        "jul|juil|lug", "aug|ago|aou", "se[pt]", "o[ck]t|ott|out", "nov", "de[cz]|dic",
    )
]  # fmt: skip


def parse_dates(texts: list[str], order: str | None) -> np.ndarray:
    """datetime64[D], with NaT for what is no date. `order` applies where a text leaves it open."""
    parsed = np.full(len(texts), np.datetime64("NaT", "D"))
    for at, text in enumerate(texts):
        if fields := _fields(text):
            numbers, own_order = fields
            year, month, day = (numbers[place] for place in ORDERS[own_order or order or "day_first"])
            with contextlib.suppress(ValueError, OverflowError):
                parsed[at] = date(year + (0 if year > 99 else 1900 if year > 69 else 2000), month, day)
    return parsed


def infer_order(
    texts: Iterable[str], more: Callable[[], Iterable[str]], american: bool, usual: str | None
) -> str | None:
    """The one order that makes every text a date; else the one that makes them follow each other; else `usual`.

    `more` gives the other files' dates. None if no text leaves the order open.
    """
    open_texts = _open(texts)
    if not open_texts:
        return None
    possible = _possible_orders(open_texts)
    if len(possible) > 1:
        possible = _possible_orders(sorted({*open_texts, *_open(more())}))
    if len(possible) == 1:
        return possible[0]
    if usual in possible:
        return usual
    if "." in open_texts[0] or american:
        return "month_first" if american else "day_first"
    raise KoopcastError(
        f"Dates like {open_texts[0]!r} could be day-first or month-first. Set data.dates=day_first or month_first."
    )


def _possible_orders(texts: list[str]) -> list[str]:
    candidates = {order: parse_dates(texts, order) for order in ORDERS}
    if any(re.search(r"\d{4}", text) for text in texts):
        del candidates["year_first"]
    fewest = min(np.isnat(dates).sum() for dates in candidates.values())
    candidates = {
        order: dates[~np.isnat(dates)] for order, dates in candidates.items() if np.isnat(dates).sum() == fewest
    }
    if len({dates.tobytes() for dates in candidates.values()}) == 1:
        return list(candidates)[:1]
    follow = {order: int((np.diff(np.unique(dates)).astype(int) == 1).sum()) for order, dates in candidates.items()}
    return [order for order in candidates if 2 * follow[order] >= max(follow.values())]


def _open(texts: Iterable[str]) -> list[str]:
    return [text for text in texts if (fields := _fields(text)) and fields[1] is None]


def _fields(text: str) -> tuple[list[int], str | None] | None:
    """Three numbers, and their order if the text shows it."""
    digits = re.findall(r"\d+", text)
    if len(digits) == 1 and len(digits[0]) == 8:
        digits = [digits[0][:4], digits[0][4:6], digits[0][6:]]
    if len(digits) == 3:
        return [int(one) for one in digits], "year_first" if len(digits[0]) == 4 else None
    # The last such word, since a weekday comes first and may look like a month, as "mardi" does.
    months = [
        at + 1
        for word in re.findall(r"[a-z]{3,}", words(text))
        for at, month in enumerate(_MONTHS)
        if month.match(word)
    ]
    if len(digits) == 2 and months:
        return [int(digits[0]), months[-1], int(digits[1])], "year_first" if len(digits[0]) == 4 else "day_first"
    return None
