"""From a path, a folder or a glob to the content of each file. Archives are told by content and unpacked."""

import bz2
import glob
import gzip
import io
import lzma
import os
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path, PurePosixPath

from koopcast.data import limits
from koopcast.errors import KoopcastError, listing, suggestion
from koopcast.reading.formats.open_meteo import is_open_meteo
from koopcast.reading.table import Findings

_DEEPEST_NESTING = 3
_PIECE_BYTES = 2**24
_PACKED_PIECE_BYTES = 2**13  # `zipfile` unpacks all the LZMA that it reads, which can grow 7,000 times
_NEVER_DATA = (".md", ".pdf", ".png", ".jpg", ".html", ".htm", ".json", ".doc", ".docx", ".py", ".ini", ".db")
_OF_XML = (".xml", ".xsl", ".xslt", ".xsd")


def contents(source: str | Path, findings: Findings) -> Iterator[tuple[str, bytes]]:
    unpacker = _Unpacker(findings)
    for path in files_at(source, findings):
        try:
            limits.check_size(path.name, path.stat().st_size, limits.MOST_FILE_BYTES, "bytes in a file")
            content = path.read_bytes()
        except OSError as error:
            raise KoopcastError(f"Cannot read {path}: {error.strerror}.") from None
        try:
            yield from unpacker.files_in(path.name, content)
        except (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, RuntimeError) as error:
            raise KoopcastError(f"Cannot unpack {path}: {error}. It may be cut short or locked.") from None


def files_at(source: str | Path, findings: Findings) -> list[Path]:
    path = Path(os.path.expanduser(source))
    if os.path.isfile(path):
        return [path]
    found = sorted(path.iterdir()) if os.path.isdir(path) else sorted(map(Path, glob.glob(str(path), recursive=True)))
    files = [one for one in found if one.is_file()]
    weather = {str(one) for one in files if one.suffix.lower() == ".json" and _starts_like_open_meteo(one)}
    chosen = weather | set(_data_names([str(one) for one in files if str(one) not in weather], findings))
    kept = [str(one) for one in files if str(one) in chosen]
    if not kept:
        beside = [one.name for one in path.parent.iterdir()] if os.path.isdir(path.parent) else []
        hint = "" if os.path.isdir(path) else suggestion(path.name, beside)
        raise KoopcastError(" ".join([f"No data file at {source}.{hint}", *findings.notes]))
    return [Path(name) for name in kept]


def _starts_like_open_meteo(path: Path) -> bool:
    with suppress(OSError), path.open(errors="replace") as stream:
        return is_open_meteo(stream.read(2000))
    return False


def _data_names(names: list[str], findings: Findings) -> list[str]:
    """Leaves out what operating systems and publishers put beside the data."""
    visible = [name for name in names if not Path(name).name.startswith((".", "~$")) and "__MACOSX" not in name]
    other = [
        name
        for name in visible
        if name.lower().endswith(_NEVER_DATA + _OF_XML) or Path(name).name.lower().startswith(("readme", "licen"))
    ]
    if other == visible:  # beside other data, XML is the same again, or describes it
        other = [name for name in other if not name.lower().endswith(".xml")]
    if other:
        findings.note(f"Not read: {listing(Path(name).name for name in other)}.")
    left_out = set(other)
    return [name for name in visible if name not in left_out]


class _Unpacker:
    """For all the files of one source, so that many small bombs count as a large one."""

    def __init__(self, findings: Findings) -> None:
        self.findings = findings
        self.packed = self.unpacked = self.unpacked_from_file = self.members = 0

    def files_in(self, name: str, content: bytes) -> Iterator[tuple[str, bytes]]:
        self.packed, self.unpacked_from_file = self.packed + len(content), 0
        return self._files_in(name, content, 0)

    def _files_in(self, name: str, content: bytes, depth: int) -> Iterator[tuple[str, bytes]]:
        if depth > _DEEPEST_NESTING:
            raise KoopcastError(f"{name} is packed more than {_DEEPEST_NESTING} times over. Unpack it first.")
        if content.startswith(b"\x1f\x8b"):
            # Measured before it is held, so that a bomb costs no memory.
            with gzip.open(io.BytesIO(content)) as stream:
                while piece := stream.read(_PIECE_BYTES):
                    self._count(name, len(piece))
            yield from self._files_in(name, gzip.decompress(content), depth + 1)
        elif content.startswith(b"PK\x03\x04"):
            with zipfile.ZipFile(io.BytesIO(content)) as archive:
                self.members += len(archive.infolist())
                limits.check_size(name, self.members, limits.MOST_PACKED_FILES, "packed files", "Join them into fewer.")
                self._count(name, sum(member.file_size for member in archive.infolist()))
                members = sorted(member.filename for member in archive.infolist() if not member.is_dir())
                if {"[Content_Types].xml", "content.xml"} & set(members):  # a spreadsheet
                    yield name, content
                    return
                for member in _data_names(members, self.findings):
                    yield from self._files_in(PurePosixPath(member).name, _content_of(archive, member), depth + 1)
        else:
            yield name, content

    def _count(self, name: str, size: int) -> None:
        self.unpacked, self.unpacked_from_file = self.unpacked + size, self.unpacked_from_file + size
        limits.check_size(name, self.unpacked_from_file, limits.MOST_UNPACKED_BYTES, "bytes when unpacked")
        if self.unpacked > limits.ANY_RATIO_BYTES:
            ratio, fix = self.unpacked // self.packed, "If it is real data, unpack it first."
            limits.check_size(name, ratio, limits.MOST_PACKING_RATIO, "times its size when unpacked", fix)


def _content_of(archive: zipfile.ZipFile, name: str) -> bytes:
    """No more than its declared size, which has been counted. `ZipFile.read` unpacks far more if that is false."""
    member = archive.getinfo(name)
    if member.compress_type != zipfile.ZIP_BZIP2:
        with archive.open(member) as stream:
            return b"".join(iter(partial(stream.read, _PACKED_PIECE_BYTES), b""))
    # Even one piece of bzip2 can hold gigabytes, and only the bz2 module stops at a given size.
    packed = zipfile.ZipInfo(member.orig_filename)
    packed.header_offset, packed.flag_bits = member.header_offset, member.flag_bits
    packed.file_size = packed.compress_size = member.compress_size
    with archive.open(packed) as raw, bz2.open(raw) as unpacking:
        content = unpacking.read(member.file_size)
    if zlib.crc32(content) != member.CRC:
        raise zipfile.BadZipFile(f"Bad CRC-32 for file {name!r}")
    return content
