"""Takes the passwords out of database URLs as settings come in, so that no config, message or file can show one.

A password is replaced by a mask such as `***1`, and is kept only in this process's memory. The code that connects asks
for it back.
"""

import re
from typing import Any

_SCHEME = r"(?!https?:)[a-z][\w+.-]+://"
_URL = re.compile(_SCHEME, re.IGNORECASE)
_URL_IN_TEXT = re.compile(rf"(?<![\w+.-]){_SCHEME}", re.IGNORECASE)
# A password may hold any character, so it ends at the first @ that a host follows. A host is usually followed by a
# database's name; the second pattern is for a URL with none. A port number is not a password.
_USER_AND_PASSWORD = [
    re.compile(rf"((?<![\w+.-]){_SCHEME}[^:/]*:)(?!\d+/[^@]*[#?])(.+?)(?=@[^@/?#]*(?:{end}|$))", re.I | re.DOTALL)
    for end in ("/", "[?#]")
]
_SECRET_PARAMETER = re.compile(
    r"([?&][\w.]*(?:password|passwd|pwd|secret|token|odbc_connect)\w*=)([^&#]*[^&#'\"])", re.I
)
_MASK = re.compile(r"\*\*\*(\d+)")

_secrets: list[str] = []  # mask number n stands for `_secrets[n - 1]`


def is_database_url(value: object) -> bool:
    return isinstance(value, str) and bool(_URL.match(value))


def masked(text: str) -> str:
    """The text, with a mask in place of each password of a database URL in it."""
    if not _URL_IN_TEXT.search(text):
        return text
    pattern = next((pattern for pattern in _USER_AND_PASSWORD if pattern.search(text)), _USER_AND_PASSWORD[0])
    return _SECRET_PARAMETER.sub(_with_mask, pattern.sub(_with_mask, text))


def masked_values(node: Any) -> Any:
    """Nested settings, with `masked` applied to each text."""
    if isinstance(node, dict):
        return {key: masked_values(value) for key, value in node.items()}
    if isinstance(node, list):
        return [masked_values(value) for value in node]
    return masked(node) if isinstance(node, str) else node


def unmasked(text: str) -> str:
    """The inverse of `masked`. A mask that this process did not make is left as it is."""
    return _MASK.sub(lambda mask: _secret_behind(mask[0]) or mask[0], text)


def for_display(url: str) -> str:
    """The URL as a message may show it."""
    return _MASK.sub("***", masked(url))


def _with_mask(found: re.Match[str]) -> str:
    before, secret = found.groups()
    if _MASK.fullmatch(secret):
        return found[0]
    if secret not in _secrets:
        _secrets.append(secret)
    return f"{before}***{_secrets.index(secret) + 1}"


def _secret_behind(mask: str) -> str | None:
    number = int(mask.lstrip("*"))
    return _secrets[number - 1] if 1 <= number <= len(_secrets) else None
