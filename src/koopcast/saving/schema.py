"""Checks JSON against type annotations, and builds the objects that they describe.

A dataclass, NamedTuple or TypedDict is thus its own allow-list: a key that it does not declare is refused.
"""

import dataclasses
import inspect
import reprlib
from collections.abc import Callable, Collection, Mapping, Sequence
from datetime import datetime
from functools import cache
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, NotRequired, Union, get_args, get_origin, get_type_hints, is_typeddict

import pandas as pd

from koopcast.errors import KoopcastError, listing

_LARGEST_INTEGER = 2**63 - 1  # numpy and torch hold no larger
_SCALAR_NAMES = {NoneType: "null", bool: "true or false", int: "a whole number", float: "a number", str: "text"}


@dataclasses.dataclass(frozen=True)
class Rule:
    """A condition on a value, as in `Annotated[int, Rule("even", lambda number: number % 2 == 0)]`."""

    description: str
    holds: Callable[[Any], bool]


def between(least: float, most: float) -> Rule:
    return Rule(f"from {least:,} to {most:,}", lambda number: least <= number <= most)


def parse(value: Any, annotation: Any, where: str) -> Any:
    """`value` as the type `annotation`, or a KoopcastError. `where` is the value's dotted key, for the message."""
    origin, arguments = get_origin(annotation), get_args(annotation)
    if annotation is Any:
        return value
    if annotation in _SCALAR_NAMES:
        _expect(_is_scalar(value, annotation), value, _SCALAR_NAMES[annotation], where)
        return value
    if origin is Annotated:
        parsed = parse(value, arguments[0], where)
        for rule in arguments[1:]:
            _expect(rule.holds(parsed), value, rule.description, where)
        return parsed
    if origin is Literal:
        _expect(value in arguments, value, f"one of {listing(arguments)}", where)
        return value
    if origin in (Union, UnionType):
        return _parse_union(value, arguments, where)
    if origin in (dict, Mapping):
        _expect(isinstance(value, dict), value, "a table", where)
        return {
            parse(key, arguments[0], f"a key of {where}"): parse(item, arguments[1], f"{where}.{key}")
            for key, item in value.items()
        }
    if origin in (tuple, list, Sequence, Collection):
        return _parse_list(value, origin, arguments, where)
    if annotation is pd.Timestamp:
        return _parse_time(value, where)
    if is_typeddict(annotation):
        return _parse_fields(value, annotation, where)
    if isinstance(annotation, type) and dataclasses.is_dataclass(annotation):
        return annotation(**_parse_fields(value, annotation, where))
    if hasattr(annotation, "_fields"):  # a NamedTuple, which JSON holds as a list
        return annotation(*_parse_list(value, tuple, tuple(declared_fields(annotation)[0].values()), where))
    raise NotImplementedError(f"{where} is declared as {annotation}, which a saved model cannot hold.")


@cache
def declared_fields(record: Any) -> tuple[dict[str, Any], frozenset[str]]:
    """The annotation of each field of a class, and the names of the fields that have no default."""
    hints = get_type_hints(record, include_extras=True)
    if not is_typeddict(record):
        parameters = inspect.signature(record).parameters
        required = frozenset(name for name, parameter in parameters.items() if parameter.default is parameter.empty)
        return {name: hints[name] for name in parameters}, required
    types = {name: get_args(hint)[0] if get_origin(hint) is NotRequired else hint for name, hint in hints.items()}
    return types, record.__required_keys__


def parse_table(value: Any, types: Mapping[str, Any], required: Collection[str], where: str) -> dict[str, Any]:
    """A table that has all the `required` keys, and no key but those of `types`."""
    _expect(isinstance(value, dict), value, "a table", where)
    if unknown := [key for key in value if key not in types]:
        raise KoopcastError(f"{where} may not hold {listing(unknown)}")
    if missing := sorted(set(required) - set(value)):
        raise KoopcastError(f"{where} lacks {listing(missing)}")
    return {key: parse(item, types[key], f"{where}.{key}") for key, item in value.items()}


def _parse_fields(value: Any, record: Any, where: str) -> dict[str, Any]:
    return parse_table(value, *declared_fields(record), where)


def _parse_list(value: Any, origin: Any, arguments: tuple[Any, ...], where: str) -> Sequence[Any]:
    _expect(isinstance(value, list | tuple), value, "a list", where)
    has_fixed_length = origin is tuple and arguments[-1] is not Ellipsis
    types = arguments if has_fixed_length else arguments[:1] * len(value)
    _expect(len(value) == len(types), value, f"a list of {len(types)} items", where)
    items = [parse(item, types[at], f"{where}.{at}") for at, item in enumerate(value)]
    return tuple(items) if origin is tuple else items


def _parse_union(value: Any, choices: tuple[Any, ...], where: str) -> Any:
    if value is None and NoneType in choices:
        return None
    errors = []
    for choice in choices:
        try:
            return parse(value, choice, where)
        except KoopcastError as error:
            errors.append(error)
    raise errors[0]


def _parse_time(value: Any, where: str) -> pd.Timestamp:
    try:
        datetime.fromisoformat(value)  # pandas alone would also take words such as "now"
        return pd.Timestamp(value)
    except (TypeError, ValueError):
        raise KoopcastError(f"{where} must be an ISO 8601 time, not {reprlib.repr(value)}") from None


def _is_scalar(value: Any, kind: type) -> bool:
    if type(value) is int:
        return kind in (int, float) and abs(value) <= _LARGEST_INTEGER
    return type(value) is kind


def _expect(holds: bool, value: Any, description: str, where: str) -> None:
    if not holds:
        raise KoopcastError(f"{where} must be {description}, not {reprlib.repr(value)}")
