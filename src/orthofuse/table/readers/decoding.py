"""Turns text in any encoding into UTF-8, and refuses where the encoding would be a guess."""

import codecs
import re

from orthofuse.errors import DataError

MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
]
# Western text has lone accented letters. Runs of them, or symbols inside words, mean another code page.
NOT_WESTERN = re.compile(
    r"\ufffd|[^\x00-\x7f]{4}|[ÂÃ][\x80-\xbf]|[A-Za-z][£¥¦§¨©¬¯±³¶¸¹¼½¾¿×÷][A-Za-z]|[£¥¦¯³¹¼¾][a-zà-ÿ]"
)
WESTERN = "The file is not UTF-8 and was read as Windows-1252. If names look wrong, set data.encoding."
SET_ENCODING = "set data.encoding (such as cp1250 or cp1251)."
FORMATS = "CSV, Parquet, Feather, Excel, Stata, SAS, SPSS or R's .rds"


def codec_name(encoding: str) -> str:
    try:
        b"a".decode(encoding, "ignore")
        return codecs.lookup(encoding).name
    except (LookupError, ValueError):
        raise DataError(f"data.encoding names '{encoding}', which is no encoding. Try utf-8 or cp1252.") from None


def as_utf8(content: bytes, encoding: str | None, notes: list[str]) -> bytes:
    sample = content[:4000]
    encoding = codec_name(encoding) if encoding else next((e for mark, e in MARKS if content.startswith(mark)), None)
    if encoding is None and max(sample[::2].count(0), sample[1::2].count(0)) > len(sample) / 4:
        encoding = "utf-16-le" if sample[1::2].count(0) > sample[::2].count(0) else "utf-16-be"
        if re.search("[\0-\x08]", sample[:200].decode(encoding, "replace")):  # binary data, then
            encoding = None
    if encoding not in (None, "utf-8") or not _is_utf8(content):
        content = _decode(content, encoding, notes).encode()
    if b"\0" in content[:4000] and re.search(rb"[\x01-\x08]", content[:4000]):
        raise DataError(f"it is not a table in a known format. Save it as {FORMATS}.")
    if (zero := content.find(b"\0")) >= 0:
        line = content.count(b"\n", 0, zero) + 1
        raise DataError(f"line {line} holds zero bytes, which text does not. Remove them, or save the file again.")
    return content


def _is_utf8(content: bytes) -> bool:
    """Piece by piece, since a large file's text can take four times its size."""
    decoder, step = codecs.getincrementaldecoder("utf-8")(), 1 << 22
    try:
        for start in () if content.isascii() else range(0, len(content), step):
            decoder.decode(content[start : start + step], final=start + step >= len(content))
    except UnicodeDecodeError:
        return False
    return True


def _decode(content: bytes, encoding: str | None, notes: list[str]) -> str:
    try:
        return content.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        text = content.decode("cp1252", "replace")
        if encoding or (NOT_WESTERN.search(text) and "\0" not in text):
            line = content.count(b"\n", 0, error.start) + 1
            raise DataError(
                f"line {line} is not {encoding or 'UTF-8'}, and its encoding is unclear. "
                f"Save it as UTF-8, or {SET_ENCODING}"
            ) from None
        notes.append(WESTERN)
        return text
