"""From a path, a folder or a glob to the content of each file. Archives are recognised by content, and unpacked."""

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

_DEEPEST_NESTING = 3  # archives inside archives
_GZIP_PIECE_BYTES = 2**24
_ZIP_PIECE_BYTES = 2**13  # small, because `zipfile` unpacks all the LZMA data that it reads, which can grow 7,000 times
# Files with these extensions are skipped in a folder, a glob or a zip.
_NEVER_DATA = (".md", ".pdf", ".png", ".jpg", ".html", ".htm", ".json", ".doc", ".docx", ".py", ".ini", ".db")
_XML_EXTENSIONS = (".xml", ".xsl", ".xslt", ".xsd")


def contents(source: str | Path, findings: Findings) -> Iterator[tuple[str, bytes]]:
    """The name and the bytes of each data file at `source`, including the files inside archives."""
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
    """The data files that a path, a folder or a glob names."""
    path = Path(os.path.expanduser(source))
    if os.path.isfile(path):
        return [path]
    found = sorted(path.iterdir()) if os.path.isdir(path) else sorted(map(Path, glob.glob(str(path), recursive=True)))
    files = [file for file in found if file.is_file()]
    weather = {str(file) for file in files if file.suffix.lower() == ".json" and _starts_like_open_meteo(file)}
    chosen = weather | set(_data_names([str(file) for file in files if str(file) not in weather], findings))
    kept = [str(file) for file in files if str(file) in chosen]
    if not kept:
        beside = [entry.name for entry in path.parent.iterdir()] if os.path.isdir(path.parent) else []
        hint = "" if os.path.isdir(path) else suggestion(path.name, beside)
        raise KoopcastError(" ".join([f"No data file at {source}.{hint}", *findings.notes]))
    return [Path(name) for name in kept]


def _starts_like_open_meteo(path: Path) -> bool:
    with suppress(OSError), path.open(errors="replace") as stream:
        return is_open_meteo(stream.read(2000))
    return False


def _data_names(names: list[str], findings: Findings) -> list[str]:
    """The names that may hold data. Leaves out what operating systems and publishers put beside the data."""
    visible = [name for name in names if not Path(name).name.startswith((".", "~$")) and "__MACOSX" not in name]
    skipped = [
        name
        for name in visible
        if name.lower().endswith(_NEVER_DATA + _XML_EXTENSIONS)
        or Path(name).name.lower().startswith(("readme", "licen"))
    ]
    for extension in (".xml", ".json"):  # read only when there is no other data, which they would repeat or describe
        if skipped == visible:
            skipped = [name for name in skipped if not name.lower().endswith(extension)]
    if skipped:
        findings.note(f"Not read: {listing(Path(name).name for name in skipped)}.")
    left_out = set(skipped)
    return [name for name in visible if name not in left_out]


class _Unpacker:
    """Unpacks all the files of one source. Their sizes add up, so many small zip bombs count as a large one."""

    def __init__(self, findings: Findings) -> None:
        self.findings = findings
        self.packed = self.unpacked = self.unpacked_from_file = 0  # in bytes
        self.members = 0  # files inside archives

    def files_in(self, name: str, content: bytes) -> Iterator[tuple[str, bytes]]:
        self.packed, self.unpacked_from_file = self.packed + len(content), 0
        return self._files_in(name, content, 0)

    def _files_in(self, name: str, content: bytes, depth: int) -> Iterator[tuple[str, bytes]]:
        if depth > _DEEPEST_NESTING:
            raise KoopcastError(f"{name} is packed more than {_DEEPEST_NESTING} times over. Unpack it first.")
        if content.startswith(b"\x1f\x8b"):  # gzip
            # The size is measured piece by piece first, so that a decompression bomb costs no memory.
            with gzip.open(io.BytesIO(content)) as stream:
                while piece := stream.read(_GZIP_PIECE_BYTES):
                    self._count_unpacked(name, len(piece))
            yield from self._files_in(name, gzip.decompress(content), depth + 1)
        elif content.startswith(b"PK\x03\x04"):  # zip
            with zipfile.ZipFile(io.BytesIO(content)) as archive:
                self.members += len(archive.infolist())
                limits.check_size(name, self.members, limits.MOST_PACKED_FILES, "packed files", "Join them into fewer.")
                self._count_unpacked(name, sum(member.file_size for member in archive.infolist()))
                members = sorted(member.filename for member in archive.infolist() if not member.is_dir())
                if {"[Content_Types].xml", "content.xml"} & set(members):  # a spreadsheet
                    yield name, content
                    return
                for member in _data_names(members, self.findings):
                    yield from self._files_in(PurePosixPath(member).name, _content_of(archive, member), depth + 1)
        else:
            yield name, content

    def _count_unpacked(self, name: str, size: int) -> None:
        self.unpacked, self.unpacked_from_file = self.unpacked + size, self.unpacked_from_file + size
        limits.check_size(name, self.unpacked_from_file, limits.MOST_UNPACKED_BYTES, "bytes when unpacked")
        if self.unpacked > limits.ANY_RATIO_BYTES:
            ratio, fix = self.unpacked // self.packed, "If it is real data, unpack it first."
            limits.check_size(name, ratio, limits.MOST_PACKING_RATIO, "times its size when unpacked", fix)


def _content_of(archive: zipfile.ZipFile, name: str) -> bytes:
    """A member's bytes, up to its declared size, which has been checked against the limits.

    `ZipFile.read` would unpack far more if the declared size were false.
    """
    member = archive.getinfo(name)
    if member.compress_type != zipfile.ZIP_BZIP2:
        with archive.open(member) as stream:
            return b"".join(iter(partial(stream.read, _ZIP_PIECE_BYTES), b""))
    # Even one piece of bzip2 can hold gigabytes, and only the bz2 module stops at a given size.
    packed = zipfile.ZipInfo(member.orig_filename)
    packed.header_offset, packed.flag_bits = member.header_offset, member.flag_bits
    packed.file_size = packed.compress_size = member.compress_size
    with archive.open(packed) as raw, bz2.open(raw) as unpacking:
        content = unpacking.read(member.file_size)
    if zlib.crc32(content) != member.CRC:
        raise zipfile.BadZipFile(f"Bad CRC-32 for file {name!r}")
    return content
