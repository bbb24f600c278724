"""The files that hold a saved model's tensors. Each is named after its checksum, so a file never changes.

A small model has one file. A large model has many, which are split by how often their content changes: what the fit
learned, the online state, and each week of readings. So an update writes only the few files that are new.
"""

import hashlib
import re
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import safetensors.torch
import torch
from torch import Tensor

from koopcast.data import limits
from koopcast.errors import KoopcastError
from koopcast.runtime.files import replacing

# The tensors whose names start alike in one of these ways share a file. The others are in the main file.
_PREFIX = re.compile(r"\d+\.(predictor\.(tuned\.network|online_state)\.|earlier\.\d+\.)?|weather\.|rival\.|recent\.")
_BY_WEEK = "recent."  # these tensors are [row, time, ...]


class Part(NamedTuple):
    """One further file. Tensors that are in several parts are joined along their second axis."""

    prefix: str  # of its tensors' names; the file leaves it out, so that equal parts can share one file
    checksum: str


class UnreadableFileError(KoopcastError):
    """A file of the model cannot be read. A newer save may have removed it."""


def file_name(checksum: str, kind: str = "tensors", suffix: str = "safetensors") -> str:
    return f"{kind}-{re.sub('[^0-9a-f]', '', checksum)[:16]}.{suffix}"


def checksum_of(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def packed(tensors: dict[str, Tensor], week: int | None) -> tuple[str, list[Part], dict[str, bytes]]:
    """The main file's checksum, the parts, and each file's content by its name. With no `week`, there are no parts."""
    files, parts = {}, []
    for prefix, own in _split(tensors, week) if week else [("", tensors)]:
        content = safetensors.torch.save(own)
        parts.append(Part(prefix, checksum_of(content)))
        files[file_name(parts[-1].checksum)] = content
    return parts[0].checksum, parts[1:], files


def write_new(folder: Path, files: dict[str, bytes]) -> None:
    """Writes the files that the folder does not hold already, or holds damaged."""
    for name, content in files.items():
        with suppress(OSError):
            if (folder / name).is_file() and (folder / name).read_bytes() == content:
                continue
        with replacing(folder / name) as stream:
            stream.write(content)


def read_checked(file: Path, checksum: str, what: str = "tensor file") -> bytes:
    if file.exists() and not file.is_file():  # a link to a device or a pipe could be read for ever
        raise KoopcastError(f"its {what} is not an ordinary file")
    try:
        content = file.read_bytes()
    except OSError as error:
        raise UnreadableFileError(f"its {what} cannot be read ({error.strerror})") from None
    if checksum_of(content) != checksum:
        raise KoopcastError(f"its {what} is cut short or altered")
    return content


def read_tensors(folder: Path, main: str, parts: list[Part]) -> dict[str, Tensor]:
    parts = [Part("", main), *parts]
    contents = {one: read_checked(folder / file_name(one), one) for one in {part.checksum for part in parts}}
    if sum(len(contents[part.checksum]) for part in parts) > limits.MOST_PACKING_RATIO * sum(
        map(len, contents.values())
    ):
        raise KoopcastError("its parts repeat far more often than a saved model's do")
    loaded, pieces = {one: safetensors.torch.load(content) for one, content in contents.items()}, defaultdict(list)
    for prefix, checksum in parts:
        for name, tensor in loaded[checksum].items():
            pieces[prefix + name].append(tensor)
    return {name: own[0] if len(own) == 1 else torch.cat(own, 1) for name, own in pieces.items()}


def _split(tensors: dict[str, Tensor], week: int) -> Iterator[tuple[str, dict[str, Tensor]]]:
    """Each file's prefix and tensors, with the main file first."""
    groups: dict[str, dict[str, Tensor]] = defaultdict(dict, {"": {}})
    for name, tensor in tensors.items():
        prefix = found[0] if (found := _PREFIX.match(name)) else ""
        groups[prefix][name.removeprefix(prefix)] = tensor
    by_week = {name: tensor.split(week, 1) for name, tensor in groups.pop(_BY_WEEK).items()}
    yield from groups.items()
    for pieces in zip(*by_week.values(), strict=True):
        yield _BY_WEEK, {name: piece.contiguous() for name, piece in zip(by_week, pieces, strict=True)}
