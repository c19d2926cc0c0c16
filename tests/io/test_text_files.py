"""Property tests of the two parsers that we wrote: alist files and message files."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from diffura.errors import DiffuraError
from diffura.io import format_message, read_alist, read_messages

quick = settings(max_examples=60, derandomize=True, deadline=None, database=None)
ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]


def binary_matrices(max_side):
    shapes = array_shapes(min_dims=2, max_dims=2, max_side=max_side)
    return arrays(np.int64, shapes, elements=st.integers(0, 1))


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    return tmp_path_factory.mktemp("text") / "input.txt"


@st.composite
def as_saved(draw, lines):
    """The lines as some editor might save them."""
    newline = draw(st.sampled_from(["\n", "\r\n", "\r"]))
    gap = draw(st.sampled_from(["", newline, f" \t{newline}", f"# für 12 Nutzer{newline}"]))
    text = gap + (draw(st.sampled_from(["", " ", "\xa0"])) + newline + gap).join(lines)
    text = (text.upper() if draw(st.booleans()) else text) + draw(st.sampled_from(["", newline]))
    return text.encode(draw(st.sampled_from(ENCODINGS)))


def alist_lines(matrix, padded=True, both=True, separator=" "):
    by_bit, by_check = ([list(np.flatnonzero(row) + 1) for row in m] for m in (matrix.T, matrix))
    widths = [max(map(len, lists)) for lists in (by_bit, by_check)]
    rows = [matrix.shape[::-1], widths, map(len, by_bit), map(len, by_check)]
    for lists, width in list(zip((by_bit, by_check), widths, strict=True))[: 1 + both]:
        rows += [each[::-1] + [0] * padded * (width - len(each)) for each in lists]
    return [separator.join(map(str, row)) for row in rows]


@quick
@given(binary_matrices(12).filter(np.any), st.booleans(), st.booleans(), st.data())
def test_an_alist_reads_the_same_however_it_was_saved(file, matrix, padded, both, data):
    lines = alist_lines(matrix, padded, both, data.draw(st.sampled_from([" ", "\t", ", "])))
    file.write_bytes(data.draw(as_saved(lines)))
    assert np.array_equal(read_alist(file), matrix)


@quick
@given(binary_matrices(12).filter(np.any), st.data())
def test_a_cut_or_altered_alist_is_refused_or_still_right(file, matrix, data):
    text = bytearray("\n".join(alist_lines(matrix)).encode())
    place = data.draw(st.integers(0, len(text) - 1))
    if data.draw(st.booleans()):
        del text[place:]
    else:
        text[place] = data.draw(st.sampled_from(b"0123456789 \n-x"))
    file.write_bytes(text)
    try:
        assert np.array_equal(read_alist(file), matrix)
    except DiffuraError as error:
        assert "\n" not in str(error)


@quick
@given(binary_matrices(101), st.data())
def test_messages_read_the_same_however_they_were_saved(file, bits, data):
    spell = data.draw(
        st.sampled_from(
            [
                format_message,
                lambda word: format_message(word)[2:],
                lambda word: "".join(map(str, word)),
                lambda word: "0b" + "".join(map(str, word)),
                lambda word: ",".join(map(str, word)),
                lambda word: " ".join(f"{bit:.3e}" for bit in word),
            ]
        )
    )
    file.write_bytes(data.draw(as_saved([spell(word) for word in bits])))
    assert np.array_equal(read_messages(file, bits.shape[1]), bits[None])


@quick
@given(st.binary(max_size=60) | st.text("019afx #\n\r²٣", max_size=40).map(str.encode))
def test_any_bytes_give_a_result_or_one_line(file, content):
    file.write_bytes(content)
    for read in (read_alist, lambda path: read_messages(path, 8)):
        try:
            assert set(read(file).flat) <= {0, 1}
        except DiffuraError as error:
            assert str(error).isprintable()


def test_the_first_bit_is_the_most_significant(file):
    file.write_text("0x201\n")
    assert read_messages(file, 10).tolist() == [[[1, 0, 0, 0, 0, 0, 0, 0, 0, 1]]]
    assert format_message(np.array([0, 0, 0, 0, 0, 1, 0, 1, 1, 0])) == "0x016"


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "is empty"),
        ("# nothing\n\n", "is empty"),
        ("0x201\n0x20", "line 2: '0x20' has 2 digits"),
        ("2g1", "line 1: '2g1' holds 'g'"),
        ("401", "needs 11 bits"),
        ("201\n#N/A", "line 2: '#n/a'"),
    ],
)
def test_a_bad_message_file_names_the_line(file, text, cause):
    file.write_text(text)
    with pytest.raises(DiffuraError, match=cause):
        read_messages(file, 10)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("2 1 64\n1 2\n1 1\n2\n1\n1", "binary alist"),
        ("2 1\n1 2\n1 1\n2\n1\n3", "bit 2 lists index 3, of only 1"),
        ("2 1\n1 2\n1 1\n2\n1\n1\n1", "truncated"),
        ("900000000 900000000\n3 6\n", "truncated"),
        ("2 1\n1 2\n1 one", "line 3: 'one'"),
    ],
)
def test_a_bad_alist_names_the_cause(file, text, cause):
    file.write_text(text)
    with pytest.raises(DiffuraError, match=cause):
        read_alist(file)


def test_a_title_row_is_passed_over_but_a_bad_first_message_is_not(file):
    file.write_text("Messages of run 2\n0x201\n")
    assert read_messages(file, 10).shape == (1, 1, 10)
    file.write_text("\n".join(["My code, 2 x 2", *alist_lines(np.eye(2))]))
    assert np.array_equal(read_alist(file), np.eye(2))
    file.write_text("ab0g\n0x201\n")
    with pytest.raises(DiffuraError, match="line 1"):
        read_messages(file, 10)
