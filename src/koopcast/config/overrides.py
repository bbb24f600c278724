"""Quotes paths, names and places for Hydra, whose grammar allows few characters unquoted, so that users need not."""

import os
import re

# The keys whose values are quoted for the user. The values of `_LIST_KEYS` may also be lists.
_LIST_KEYS = ("data.time", "data.target", "data.covariates", "sums")
TEXT_KEYS = (
    *("out", "checkpoint", "backtest.start", "data.path", "data.future", "data.metadata"),
    *("issued", "backtest.issue_time", "data.events", "data.rival", "data.weather", "data.weather_url"),
    *("data.timezone", "data.country", "data.clock", "data.series", "data.sheet", *_LIST_KEYS),
    *("job", "publish", "data.query", "data.adjustments", "data.limits", "data.weather_clock", "data.weather_station"),
)
WHOLE_VALUE_KEYS = ("threshold", "scenarios", "peak_days")  # their mappings are values, and not groups of keys
# Dictionaries that Hydra can parse as they are, such as {north:900}.
_PLAIN_DICTIONARIES = re.compile(r"(\{(\s*[\w\-.]+\s*:\s*[\w\-+.]+\s*(,|(?=\})))*\},?)+", re.ASCII)
_NAME = r"""\s*(?:"([^"]*)"|'([^']*)'|([^,]+?))\s*"""  # in double quotes, in single quotes, or bare


def as_typed(setting: str, sweeping: bool = False) -> str:
    """The `key=value` setting, quoted so that Hydra reads it as typed. In a sweep, commas still separate values."""
    key, _, value = setting.partition("=")
    if key in WHOLE_VALUE_KEYS and value.startswith("{"):
        # Hydra cannot parse quoted keys, as in {"site A":900}. So unless the dictionary is plain or interpolated,
        # it is quoted whole, and the key's own check parses it later.
        tables = re.split(r"(?<=\}),(?=\{)", value) if sweeping else [value]
        return (
            setting
            if "${" in value or _PLAIN_DICTIONARIES.fullmatch(value)
            else f"{key}={','.join(map(quoted, tables))}"
        )
    already_quoted = len(value) > 1 and value[0] == value[-1] and value[0] in "'\""
    if key not in TEXT_KEYS or value == "null" or already_quoted or (key == "data.country" and "${" in value):
        return setting
    if key in _LIST_KEYS and value.startswith("[") and value.endswith("]"):
        if sweeping and "],[" in value:
            return setting
        names = re.findall(_NAME + "(?:,|$)", value[1:-1])
        return f"{key}=[{','.join(quoted(''.join(name).strip()) for name in names)}]"
    swept = sweeping and key not in ("out", "job", "data.query") and not os.path.exists(os.path.expanduser(value))
    return f"{key}={','.join(map(quoted, value.split(',') if swept else [value]))}"


def key_of(override: str) -> str:
    return override.lstrip("+").partition("=")[0]


def thresholds_by_series(text: str) -> dict[str, float] | None:
    """Reads `{north:900,south:1e3}`. None if the text has another form."""
    entries = list(re.finditer(_NAME + r":([^,:]+)(?:,|$)", text[1:-1]))
    if text != "{" + "".join(entry[0] for entry in entries) + "}":
        return None
    try:
        return {entry[1] or entry[2] or entry[3]: float(entry[4]) for entry in entries}
    except ValueError:
        return None


def quoted(text: str) -> str:
    """`text` as a quoted Hydra string, escaped so that Hydra neither interpolates it nor changes it."""
    text = re.sub(r"(\\*)\$\{", r"\1\1\\${", text)
    return "'" + re.sub(r"(\\*)('|\Z)", lambda found: 2 * found[1] + ("\\'" if found[2] else ""), text) + "'"
