"""Messages as text, one hexadecimal or binary word a line, or as an array of bits."""

import re
from contextlib import suppress
from itertools import takewhile
from pathlib import Path

import numpy as np

from diffura.errors import DiffuraError, require
from diffura.io.arrays import read_array
from diffura.io.cells import counts_from
from diffura.io.formats import is_plain_text
from diffura.io.sources import FilePath, locate
from diffura.io.text import read_fields

_FLOAT_TAIL = re.compile(r"(?<=^[01])(\.0*)?(e\+0+)?$")
#: Headings that are nearly all hexadecimal digits, or could be as long as a short message.
_HEADING = re.compile(
    r"(?:messages?|msgs?|hex(?:adecimal)?|bin(?:ary)?|bits?|data|payloads?|code|words?|values?"
    r"|decoded|id|index|users?|ue|[_ ])+"
)
_Lines = list[tuple[int, list[str]]]


def read_messages(path: FilePath, message_bits: int) -> np.ndarray:
    """A file of messages -> int64 [frames, users, message_bits] of 0/1. Text is one frame."""
    file, variable = locate(path)
    if not is_plain_text(file):
        return _from_array(file, read_array(path, ("bits", "messages")), message_bits)
    require(variable is None, f"{file} is text, and has no variable {variable!r}")
    lines = _below_titles(read_fields(file, titles=True), message_bits)
    require(lines, f"{file} is empty, apart from blank lines, titles and comments")
    words = (_binary(f"{file}, line {number}", fields, message_bits) for number, fields in lines)
    digits = np.frombuffer("".join(words).encode(), dtype=np.uint8)
    return (digits - ord("0")).astype(np.int64).reshape(1, -1, message_bits)


def format_message(bits: np.ndarray) -> str:
    """[message_bits] of 0/1 -> the word that `read_messages` takes, such as 0x03fa."""
    value = int("".join(str(int(bit)) for bit in bits), 2)
    return f"0x{value:0{_hex_digits(len(bits))}x}"


def _hex_digits(message_bits: int) -> int:
    return -(-message_bits // 4)


def _below_titles(lines: _Lines, message_bits: int) -> _Lines:
    """The lines from the first message on, less a column that numbers them."""
    titles = list(takewhile(lambda line: _is_title(line[1], message_bits), lines))
    lines = lines[len(titles) :]
    labels = [fields[0] for _, fields in lines]
    if not lines or _is_message(lines[0][1], message_bits):
        return lines
    distinct = all(map(str.isdigit, labels)) and len(set(labels)) == len(labels)
    counted = len(lines) > 2 and counts_from(labels) is not None
    # Of one or two rows of bits, the first column could be a bit too many.
    headed = titles and (
        len(lines) > 2 or len(lines[0][1]) == 2 or len(titles[-1][1]) >= message_bits
    )
    if distinct and (counted or headed) and _is_message(lines[0][1][1:], message_bits):
        return [(number, fields[1:]) for number, fields in lines]
    return lines


def _is_title(fields: list[str], message_bits: int) -> bool:
    """Whether a line is a title or a heading. One that could be a mistyped message is not."""
    if _is_message(fields, message_bits):
        return False
    if fields == ["0"] or _HEADING.fullmatch(" ".join(fields)):
        return True
    numbers = [re.sub(r"^\D+", "", field) for field in fields[-message_bits:]]
    if len(numbers) == message_bits > 2 and counts_from(numbers) is not None:  # 0,1,2 or b1,b2,b3
        return True
    line, digits = "".join(fields).replace("_", ""), _hex_digits(message_bits)
    if not re.search(r"[^\W\da-f_]", line) or re.search(r"(?<![^\W_])[0o]x\w", " ".join(fields)):
        return False
    if any(len(run) >= max(10, digits // 2) for run in re.findall("[0-9a-f]+", " ".join(fields))):
        return False
    if any(_is_message([field], message_bits) for field in fields) and digits > 2:
        return False
    alike = len(re.findall("[0-9a-foli]", line)) / len(line)  # O, l and I pass for 0 and 1
    near = any(abs(len(line) - size) <= 2 + size // 8 for size in (digits, message_bits))
    worded = any(re.fullmatch(r"[^\W\d]{3,}\W*", field) for field in fields)
    if worded and len(fields) > 1:
        return not (near and alike >= 0.8)
    return not (alike >= 0.8 or (near and (alike >= 0.5 or len(line) == digits)))


def _is_message(fields: list[str], message_bits: int) -> bool:
    with suppress(DiffuraError):
        return bool(_binary("", fields, message_bits))
    return False


def _binary(where: str, fields: list[str], message_bits: int) -> str:
    """One line's word as a string of `message_bits` zeros and ones.

    The length tells the base. It must be exact, or a line that was cut short would pass.
    """
    if len(fields) == message_bits:  # a bit a field, perhaps as numpy.savetxt writes numbers
        fields = [_FLOAT_TAIL.sub("", field) for field in fields]
    word, digits = "".join(fields).replace("_", ""), _hex_digits(message_bits)
    if binary := re.fullmatch(f"(?:0b)?([01]{{{message_bits}}})", word):
        return binary[1]
    if hexadecimal := re.fullmatch(f"(?:0x)?([0-9a-f]{{{digits}}})", word):
        value = int(hexadecimal[1], 16)
        require(
            value.bit_length() <= message_bits,
            f"{where}: {word} needs {value.bit_length()} bits, and a message has {message_bits}; "
            "the spare bits go first and are zero",
        )
        return f"{value:0{message_bits}b}"
    body = word.removeprefix("0x")
    stray = re.search("[^0-9a-f]", body)
    cause = f"holds {stray[0]!r}" if stray else f"has {len(body)} digits"
    shown = word if len(word) <= 40 else word[:37] + "..."
    raise DiffuraError(
        f"{where}: {shown!r} {cause}; a message is {digits} hexadecimal or {message_bits} binary "
        "digits, leading zeros included (comments start with #)"
    )


def _from_array(file: Path, array: np.ndarray, message_bits: int) -> np.ndarray:
    shape = list(array.shape)
    if array.ndim == 2 and shape[1] != message_bits:  # one message a column
        array = array.T
    require(
        1 <= array.ndim <= 3 and array.shape[-1] == message_bits,
        f"{file} holds shape {shape}; messages are [users, {message_bits}] "
        f"or [frames, users, {message_bits}]",
    )
    other = array[(array != 0) & (array != 1)]
    if other.size:
        raise DiffuraError(f"{file} holds {other[0]}; message bits are 0 or 1")
    return (array == 1).astype(np.int64)[(np.newaxis,) * (3 - array.ndim)]
