"""Takes the passwords out of database URLs as settings come in, so that no config, message or file can show one.

A password is replaced by a mask such as `***1`, and is kept only in this process's memory. The code that connects asks
for it back.
"""

import os
import re
from typing import Any
from urllib.parse import quote

from koopcast.errors import KoopcastError

_URL = re.compile(r"(?!https?:)[a-z][\w+.-]+://", re.IGNORECASE)
# A URL that lacks a slash is masked too, since the error message will quote it. So is the address of MLflow's server.
_URL_START = r"(?:(?<![\w+.-])(?!https?:)|(?<=tracking_uri=)|(?<=tracking_uri=['\"]))[a-z][\w+.-]+://?"
# A password may hold any character, so it ends at the last @ that a host and a database follow. The second pattern is
# for a URL with no database, and must not take the port of `user@host:5432/grid#a@b` for a password.
_USER_AND_PASSWORD = [
    re.compile(rf"({_URL_START}{user}:)((?:(?!://).){repeat})(?=@[^@/?#]*{end})", re.IGNORECASE | re.DOTALL)
    for user, repeat, end in ((r"[^:/]*", "+", "/"), (r"(?:[^:/@]*|[^:/]*+(?!:\d+/))", "+?", "(?:[?#]|$)"))
]
_SECRET_PARAMETER = re.compile(
    r"([?&][\w.]*(?:password|passwd|pwd|secret|token|odbc_connect)\w*=)((?:(?!&\w+=)[^#])*[^&#'\"])", re.IGNORECASE
)
_VARIABLE = re.compile(r"\$\{oc\.env:\s*(\w+)\s*\}")
_MASK = re.compile(r"\*\*\*(\d+)")

_secrets: list[str] = []  # mask number n stands for `_secrets[n - 1]`


def is_database_url(value: object) -> bool:
    return isinstance(value, str) and bool(_URL.match(value))


def masked(text: str) -> str:
    """The text, with a mask in place of each password of a database URL in it.

    `${oc.env:NAME}` is filled in first, if it stands for such a URL or for a part of one.
    """
    text = _VARIABLE.sub(lambda name: url if is_database_url(url := os.environ.get(name[1], "")) else name[0], text)
    if not re.search(_URL_START, text, re.IGNORECASE):
        return text
    text = _VARIABLE.sub(_value_of, text)
    pattern = next((pattern for pattern in _USER_AND_PASSWORD if pattern.search(text)), _USER_AND_PASSWORD[0])
    return _SECRET_PARAMETER.sub(_with_mask, pattern.sub(_with_mask, text))


def masked_values(node: Any, key: str = "") -> Any:
    """Nested settings, with `masked` applied to each text."""
    if isinstance(node, dict):
        return {name: masked_values(value, str(name)) for name, value in node.items()}
    if isinstance(node, list):
        return [masked_values(value, key) for value in node]
    return masked(f"{key}={node}").removeprefix(f"{key}=") if isinstance(node, str) and ":/" in node else node


def unmasked(text: str) -> str:
    """The inverse of `masked`. A mask that this process did not make is left as it is."""
    return _MASK.sub(lambda mask: dict(enumerate(_secrets, 1)).get(int(mask[1]), mask[0]), text)


def for_display(text: str) -> str:
    """Text that may hold a URL, as a message may show it."""
    return _MASK.sub("***", masked(text))


def _with_mask(found: re.Match[str]) -> str:
    before, secret = found.groups()
    if _MASK.fullmatch(secret):
        return found[0]
    if secret not in _secrets:
        _secrets.append(secret)
    return f"{before}***{_secrets.index(secret) + 1}"


def _value_of(variable: re.Match[str]) -> str:
    """A value that stands where a password does is escaped, so that it may hold any character."""
    if variable[1] not in os.environ:
        raise KoopcastError(f"The environment variable {variable[1]} is not set, and a URL needs it.")
    is_secret = variable.string[: variable.start()].endswith((":", "="))
    return quote(os.environ[variable[1]], safe="") if is_secret else os.environ[variable[1]]
