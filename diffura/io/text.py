"""Text as editors and spreadsheets save it, reduced to the lines that say something."""

import codecs
import itertools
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
_COMMENT = re.compile(
    r"(#(?!n/a|div/0!|name\?|(?:null|num|ref|value)!)|%|^\"?sep=).*", re.MULTILINE
)
_SEPARATORS = re.compile("[\\s,;|\"']+")
#: \x1a ends a DOS file.
_PLAIN = str.maketrans("\u2212\u2013", "--", "\ufeff\u200b\x1a")
#: A title starts with a word, and has three letters that no number or hexadecimal word has.
_TITLE = re.compile(r"[\s,;\"']*(?=\d?[^\W\d_])(?:.*?[^\W\da-fx_]){3}")


def read_text(path: Path) -> str:
    """The whole file, with one kind of line end, space and minus sign."""
    require(
        path.stat().st_size <= MAX_TEXT_BYTES,
        f"{path} is larger than {MAX_TEXT_BYTES >> 20} MiB, the limit for text; use an array file",
    )
    with reading(path, "a text file"):
        text = decode_text(path.read_bytes())
    require("\0" not in text, f"{path} is neither text nor a .npy, .npz or .mat file")
    return re.sub("\r\n?", "\n", unicodedata.normalize("NFKC", text).translate(_PLAIN))


def read_lines(path: Path) -> list[tuple[int, str]]:
    """Each line's number, from 1, and its text in lower case. Comments and blank lines go."""
    lines = _COMMENT.sub("", read_text(path).lower()).split("\n")
    return [(number, line) for number, line in enumerate(lines, 1) if line.strip(" \t,;|\"'")]


def read_fields(path: Path, titles: bool = False) -> list[tuple[int, list[str]]]:
    """The lines of `read_lines`, split at every kind of separator. Only `titles` keeps a title."""
    lines = itertools.dropwhile(lambda line: not titles and _TITLE.match(line[1]), read_lines(path))
    fields = ((number, _SEPARATORS.sub(" ", line).split()) for number, line in lines)
    return [(number, line) for number, line in fields if line]


def is_text(start: bytes) -> bool:
    """Whether a file that starts with these bytes is text."""
    text = decode_text(start)
    plain = len(text.encode("ascii", "ignore"))
    return 3 * plain >= len(text) and not re.search("[\0-\x08\x0e-\x19\x1c-\x1f\x7f]", text)


def decode_text(data: bytes) -> str:
    """Text in the encoding that its first bytes mark, or else that fits."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return data.decode(encoding, "replace")
    even, odd = data[0::2].count(0), data[1::2].count(0)
    if max(even, odd) > len(data) / 4 and min(even, odd) <= len(data) / 100:  # unmarked UTF-16
        return data.decode("utf-16-le" if odd > even else "utf-16-be", "replace")
    # The data are ASCII, so a legacy code page can only touch comments and no-break spaces.
    try:
        return data.decode("utf-8-sig")
    except UnicodeDecodeError:
        return data.decode("cp1252", "replace")
