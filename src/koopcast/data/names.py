"""Compares the names of series and columns, whatever their case, spacing and accents."""

import re
import unicodedata
from functools import lru_cache


def folded(header: str) -> str:
    """The header without case, spaces or underscores."""
    return "".join(caseless(header).replace("_", " ").split())


def caseless(name: str) -> str:
    """A key that is equal for names that differ only in letter case or Unicode form."""
    return unicodedata.normalize("NFKC", name).casefold()


@lru_cache(maxsize=65536)
def words(header: str) -> str:
    """The header's words, in lower case, without accents or punctuation, and with CamelCase taken apart."""
    plain = "".join(char for char in unicodedata.normalize("NFKD", header) if not unicodedata.combining(char))
    return " ".join(re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", plain).casefold()))
