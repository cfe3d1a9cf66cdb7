"""One pass over a text file's bytes: its encoding, its lines, and the limit on their length."""

import codecs
import gzip
import re
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import IO, cast

from markcox import limits
from markcox.errors import InputError

from .quick_copy import count_byte
from .snapshot import Request

_BYTE_ORDER_MARKS = {  # UTF-32's begins with UTF-16's, so it comes first
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Western text has an accent here and there. Other scripts give runs of high bytes, a file of
# mixed encodings has UTF-8 pairs, and DOS and Mac accents are symbols or unused in Windows-1252.
_NOT_WINDOWS_1252 = re.compile(
    rb"[\x80-\xff]{3}|[\xc2\xc3][\x80-\xbf]|[\x81\x8d\x8f\x90\x9d]|[a-z][\x82-\x89][a-z]"
)


@dataclass(frozen=True)
class TextFile:
    encoding: str
    is_assumed: bool = False
    # For UTF-8 with ordinary line ends only: the lines, up to the last that is not empty.
    lines: int | None = None
    has_quotes: bool = True


def is_gzip(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(2) == b"\x1f\x8b"


def open_bytes(path: Path) -> IO[bytes]:
    return cast(IO[bytes], gzip.open(path)) if is_gzip(path) else path.open("rb")


def _chunks(request: Request) -> Iterator[bytes]:
    try:
        with open_bytes(request.path) as file:
            # No longer than the limit, so that a line past it must span two chunks.
            while chunk := file.read(limits.MAX_LINE_BYTES):
                yield chunk
    except (EOFError, zlib.error, gzip.BadGzipFile):
        raise InputError(
            f"{request.label}: this gzip file is cut short or damaged. Copy it again."
        ) from None


def inspect_text(request: Request) -> TextFile:
    start = next(_chunks(request), b"")
    encoding = _marked_encoding(start) or request.source.encoding
    if encoding is None and b"\0" in start[:200]:
        raise InputError(
            f"{request.label}: this is not a format that can be read. Save it as CSV, Parquet or "
            "Excel, or unpack it."
        )
    if found := _scan(request, encoding or "utf-8"):
        return found
    if encoding or any(_NOT_WINDOWS_1252.search(chunk) for chunk in _chunks(request)):
        raise InputError(
            f"{request.label}: this is not {encoding or 'UTF-8 or Western Windows'} text "
            f"throughout. Save it as UTF-8, or set its code page as encoding under "
            f'{request.section}, such as "cp1251".'
        )
    _scan(request, "cp1252")  # for the length of its lines
    return TextFile("cp1252", is_assumed=True)


def _marked_encoding(start: bytes) -> str | None:
    if start.startswith(codecs.BOM_UTF8):
        return "utf-8"
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if start.startswith(mark):
            return encoding
    if re.match(rb"([\t-~]\0){4}", start):
        return "utf-16-le"
    return "utf-16-be" if re.match(rb"(\0[\t-~]){4}", start) else None


def _scan(request: Request, encoding: str) -> TextFile | None:
    """None if the file does not decode."""
    decoder = codecs.getincrementaldecoder(encoding)()
    line_ends = ends_after_text = open_line = 0
    has_quotes = has_lone_return = False
    try:
        for chunk in _chunks(request):
            if encoding != "utf-8" or not chunk.isascii() or decoder.getstate()[0]:
                decoder.decode(chunk)
            open_line = _check_line_length(request, chunk, open_line)
            line_ends += count_byte(chunk, "\n")
            text_end = len(chunk.rstrip(b"\r\n"))
            ends_after_text = chunk.count(b"\n", text_end) + (0 if text_end else ends_after_text)
            has_quotes |= b'"' in chunk
            has_lone_return |= b"\r" in chunk and bool(re.search(b"\r[^\n]", chunk))
        decoder.decode(b"", final=True)
    except UnicodeError:
        return None
    if encoding != "utf-8" or has_lone_return:
        return TextFile(encoding)
    return TextFile(encoding, lines=line_ends - ends_after_text + 1, has_quotes=has_quotes)


def _check_line_length(request: Request, chunk: bytes, open_line: int) -> int:
    """Takes and returns the length of the line that is open at the chunk's start and end."""
    end = b"\n" if b"\n" in chunk else b"\r"
    first = chunk.find(end)
    if open_line + (len(chunk) if first < 0 else first) > limits.MAX_LINE_BYTES:
        raise InputError(
            f"{request.label}: a line is longer than the limit of {limits.MAX_LINE_BYTES:,} bytes. "
            "Check that this is a table, with one row a line."
        )
    return open_line + len(chunk) if first < 0 else len(chunk) - chunk.rfind(end) - 1
