"""JSON and JSON Lines. The table is the document's largest list of records, however deeply it is nested."""

import json
import re
from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

import pandas as pd

from koopcast.data import limits
from koopcast.errors import KoopcastError
from koopcast.reading.formats.header_row import named
from koopcast.reading.table import Findings, Table

_START = re.compile(r'\s*(?P<callback>[\w.$]+\(\s*)?(?=\{\s*["}]|\[\s*(\{|\[|\]\s*$))')  # JSONP wraps JSON in a call
_MOST_CHARACTERS = 2**28  # parsed JSON takes about ten times its size in memory
_KEYS_OF_NAMES = ("columns", "fields", "headers")  # beside a list of lists, one of these may name its columns

Fields = dict[str, Any]


class _Block(NamedTuple):
    """One list of records. Blocks that lie at the same path, as those of several meters do, make one table."""

    path: tuple[str, ...]
    records: list[Fields]
    context: Fields  # the plain values in the objects around the list


def is_json(text: str) -> bool:
    return bool(_START.match(text))


def json_table(name: str, text: str, findings: Findings) -> Table:
    """A value around the lists becomes a column if it differs between them, and a line of the preamble if not."""
    limits.check_size(name, len(text), _MOST_CHARACTERS, "characters of JSON", "Convert it to CSV or Parquet.")
    try:
        by_path = defaultdict(list)
        for block in _blocks(_parsed(text), (), {}):
            by_path[block.path].append(block)
    except (ValueError, RecursionError) as error:
        raise KoopcastError(f"Cannot read {name} as JSON: {error}. It may be cut short. Download it again.") from None
    if not by_path:
        raise KoopcastError(f"{name} is JSON with no list of records in it. It starts: {' '.join(text[:120].split())}")
    blocks = max(by_path.values(), key=lambda blocks: sum(len(block.records) for block in blocks))
    shared = {
        key: one
        for key, one in blocks[0].context.items()
        if all(key in b.context and b.context[key] == one for b in blocks)
    }
    rows = [
        {key: one for key, one in block.context.items() if key not in shared} | record
        for block in blocks
        for record in block.records
    ]
    limits.check_not_sparse(name, len(rows), len(set().union(*rows)), filled=sum(map(len, rows)))
    frame = pd.DataFrame(rows, index=pd.RangeIndex(1, len(rows) + 1), dtype=object).infer_objects()
    findings.facts["Format"] = "JSON" + (f", from the list {'.'.join(blocks[0].path)!r}" if blocks[0].path else "")
    return Table(name, frame, preamble=tuple((key, str(one)) for key, one in shared.items()))


def _parsed(text: str) -> Any:
    """The document, or for JSON Lines, the list of the documents."""
    start = _START.match(text)
    assert start is not None
    text = text[start.end() :].rstrip().removesuffix(";").removesuffix(")" if start["callback"] else "")
    decoder, documents, position = json.JSONDecoder(), [], 0
    while found := re.compile(r"\S").search(text, position):
        document, position = decoder.raw_decode(text, found.start())
        documents.append(document)
    return documents[0] if len(documents) == 1 else documents


def _blocks(node: Any, path: tuple[str, ...], context: Fields, names: Any = None) -> Iterator[_Block]:
    """Every list of records in `node`: a list of objects, a list of rows, or an object of equally long columns."""
    if isinstance(node, dict):
        context = context | _plain_fields(node)
        columns = {key: one for key, one in node.items() if _is_plain_list(one) and key not in _KEYS_OF_NAMES}
        if len(columns) > 1 and len(set(map(len, columns.values()))) == 1:
            yield _Block(
                path, [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)], context
            )
        names = next((node[key] for key in _KEYS_OF_NAMES if _is_plain_list(node.get(key))), None)
        for key, child in node.items():
            if isinstance(child, dict | list):
                yield from _blocks(child, (*path, key), context, names)
    elif node and isinstance(node, list) and all(map(_is_plain_list, node)):
        headers = named(list(map(str, names or ())), max(map(len, node)))
        yield _Block(path, [dict(zip(headers, row, strict=False)) for row in node], context)
    elif isinstance(node, list) and (objects := [one for one in node if isinstance(one, dict)]):
        yield _Block(path, [_plain_fields(one) for one in objects], context)
        for one in objects:
            if any(isinstance(child, dict | list) for child in one.values()):
                yield from _blocks(one, (*path, "*"), context)


def _plain_fields(node: Fields, prefix: str = "") -> Fields:
    """The values that are not lists. Those of an inner object get names such as `value.amount`."""
    fields: Fields = {}
    for key, value in node.items():
        if isinstance(value, dict):
            fields |= _plain_fields(value, f"{prefix}{key}.")
        elif not isinstance(value, list):
            fields[prefix + key] = str(value) if isinstance(value, bool) else value
    return fields


def _is_plain_list(node: Any) -> bool:
    return bool(node) and isinstance(node, list) and not any(isinstance(one, dict | list) for one in node)
