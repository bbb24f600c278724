"""Edits a saved model's manifest as anyone could: its checksum guards against accidents, not against people."""

import functools
import json
import operator

from koopcast.saving import storage

REMOVED = object()  # as a new value, it removes the field


def read_manifest(folder):
    return json.loads((folder / storage.MANIFEST).read_text())


def edit_manifest(folder, changes):
    """`changes` has the new values by field. A field is a tuple of keys and positions, or those joined by dots."""
    manifest = read_manifest(folder)
    del manifest["checksum"]
    for field, value in changes.items():
        if isinstance(field, str):
            field = [int(key) if key.isdecimal() else key for key in field.split(".")]
        parent = functools.reduce(operator.getitem, field[:-1], manifest)
        if value is REMOVED:
            del parent[field[-1]]
        else:
            parent[field[-1]] = value
    (folder / storage.MANIFEST).write_text(json.dumps(manifest | {"checksum": storage._checksum(manifest)}))


def fields_of(node, random, path=()):
    """Every field at any depth. In a list of like items, and in the table of holidays, one stands for the rest."""
    keys = list(node) if isinstance(node, dict) else list(range(len(node))) if isinstance(node, list) else []
    is_row = isinstance(node, list) and path[-1:] and isinstance(path[-1], int)  # each of its items has its own meaning
    if keys and ((isinstance(node, list) and not is_row) or path[-2:-1] == ("holidays",)):
        keys = [random.choice(keys)]
    for key in (key for key in keys if key != "checksum"):
        yield (*path, key)
        yield from fields_of(node[key], random, (*path, key))
