"""From a text file's bytes to its text. The encoding is detected unless `data.encoding` names it."""

import codecs
import re

from koopcast.errors import KoopcastError
from koopcast.reading.table import Findings, ReadSettings

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_WESTERN = "cp1252"
# These include Shift-JIS, GBK, EUC-KR and Big5.
_SCRIPTS = {
    "cp932": "Japanese",
    "gb18030": "Chinese",
    "cp949": "Korean",
    "cp950": "Chinese",
    "cp1251": "Cyrillic",
}
_SAMPLE_BYTES = 2**21


def decoded(name: str, content: bytes, settings: ReadSettings, findings: Findings) -> tuple[str, str]:
    """The text of a file, and the name of its encoding."""
    encoding = settings.encoding or next((codec for mark, codec in _BYTE_ORDER_MARKS if content.startswith(mark)), None)
    if encoding is None and content[:400].count(0) > len(content[:400]) // 4:
        # In UTF-16 without a byte order mark, every second byte of Latin text is zero.
        encoding = "utf-16-be" if content[:400:2].count(0) > content[1:400:2].count(0) else "utf-16-le"
    try:
        text = content.decode(encoding or "utf-8")
    except (UnicodeError, LookupError) as error:
        if encoding is not None:
            raise KoopcastError(f"Cannot read {name} as {encoding}: {error}. Set data.encoding.") from None
        _refuse_damaged_utf8(name, content, getattr(error, "start", 0))
        # Digits are the same in every legacy code page, so only names can come out wrong.
        encoding = (settings.inferences.detect_scripts and _other_script(content[:_SAMPLE_BYTES])) or _WESTERN
        text = content.decode(encoding, errors="replace")
        script = _SCRIPTS.get(encoding, "Western European")
        findings.guessed_encoding = (
            f"The text is not UTF-8, so it was read as {script}. If names look wrong, set data.encoding."
        )
        findings.note(findings.guessed_encoding)
        if encoding != _WESTERN:
            findings.note_inference()
    return text.removeprefix("\ufeff").rstrip("\x00\x1a"), encoding or "utf-8"


def _refuse_damaged_utf8(name: str, content: bytes, first_bad_byte: int) -> None:
    text = content.decode("utf-8", errors="replace")
    if len(re.findall(r"[^\x00-\x7f\ufffd]", text[:_SAMPLE_BYTES])) > text.count("\ufffd"):
        line = content.count(b"\n", 0, first_bad_byte) + 1
        raise KoopcastError(f"{name} is UTF-8, but row {line} has a stray byte. Mend it, or set data.encoding.")


def _other_script(sample: bytes) -> str | None:
    """The code page of text that is not in Latin letters. In accented Latin words, most bytes are ASCII."""
    cells = dict.fromkeys(re.findall(rb"[^\x00-\x3f]*[\x80-\xff][^\x00-\x3f]*", sample.replace(b"\t", b",")))
    words = b" ".join(list(cells)[:500])
    if 2 * len(re.findall(rb"[\x80-\xff]", words)) < len(words) - words.count(b" ") or len(words) < 4:
        return None
    from charset_normalizer import from_bytes

    # A few Chinese words also decode as Korean, but with Chinese characters among them, which Korean seldom uses.
    may_be_korean = not re.search("[\u4e00-\u9fff]", words.decode("cp949", errors="ignore"))
    candidates = [codec for codec in _SCRIPTS if may_be_korean or codec != "cp949"]
    best = from_bytes(words, cp_isolation=candidates, enable_fallback=False, threshold=1).best()
    return best.encoding if best else None
