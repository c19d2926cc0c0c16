"""Text as editors and spreadsheets save it, reduced to the lines that say something."""

import codecs
import re
import unicodedata
from pathlib import Path

from diffura.errors import require
from diffura.io.sources import reading

MAX_TEXT_BYTES = 64 * 2**20

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
#: A spreadsheet's error cell is no comment, or its line would vanish. Its `sep=;` line is one.
_COMMENT = re.compile(r"(#(?!n/a|div/0!|name\?|(?:null|num|ref|value)!)|%|^\ufeff?sep=).*")
_SEPARATORS = re.compile("[\\s,;\"'\ufeff\u200b\x1a]+")  # \x1a ends a DOS file


def read_fields(path: Path) -> list[tuple[int, list[str]]]:
    """Each line's number, from 1, and its fields in lower case. Comments and blank lines go."""
    require(
        path.stat().st_size <= MAX_TEXT_BYTES,
        f"{path} is larger than {MAX_TEXT_BYTES >> 20} MiB, the limit for text; use an array file",
    )
    with reading(path, "a text file"):
        text = _decode(path.read_bytes())
    require("\0" not in text, f"{path} is neither text nor a .npy, .npz or .mat file")
    lines = re.split("\r\n|\r|\n", unicodedata.normalize("NFKC", text).lower())
    fields = (_SEPARATORS.sub(" ", _COMMENT.sub("", line)).split() for line in lines)
    return [(number, line) for number, line in enumerate(fields, 1) if line]


def _decode(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return data.decode(encoding)
    even, odd = data[0::2].count(0), data[1::2].count(0)
    if max(even, odd) > len(data) / 4 and min(even, odd) == 0:  # UTF-16 without its mark
        return data.decode("utf-16-le" if odd else "utf-16-be")
    # The data are ASCII, so a legacy code page can only touch comments and no-break spaces.
    try:
        return data.decode()
    except UnicodeDecodeError:
        return data.decode("latin-1")
