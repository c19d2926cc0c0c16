"""Signals and parity-check matrices as tables of text."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from diffura.errors import DiffuraError, DiffuraWarning
from diffura.io import read_parity_check, read_signal

quick = settings(max_examples=80, derandomize=True, deadline=None, database=None)
N = 20
Y = np.random.default_rng(0).integers(-40, 40, (N, 2, 2)) @ [1, 1j] / 16
H = np.array([[1, 1, 0, 1, 0, 0], [0, 1, 1, 0, 1, 0], [1, 0, 1, 0, 0, 1]])


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    return tmp_path_factory.mktemp("tables") / "input.csv"


@st.composite
def as_saved(draw, rows):
    """The rows of cells as some program might save them."""
    separator = draw(st.sampled_from([",", ", ", ";", "\t", " ", "   ", "|"]))
    if separator not in (",", ", ") and "," not in rows[0][0] and draw(st.booleans()):
        rows = [[cell.replace(".", ",") for cell in row] for row in rows]
    if draw(st.booleans()):
        rows = [[f"Größe{index + 1}" for index in range(len(rows[0]))], *rows]
    quote, end = draw(st.sampled_from([("", ""), ("", separator), ('"', "")]))
    lines = [separator.join(quote + cell + quote for cell in row) + end for row in rows]
    lines = draw(st.sampled_from([[], ["Messung 3, Gebäude 12; 2024"], ["% 1 2"]])) + lines
    newline = draw(st.sampled_from(["\n", "\r\n", "\r", "\n\n", f"\n{separator}\n"]))
    encoding = draw(st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]))
    return newline.join(lines).encode(encoding)


@quick
@given(st.sampled_from(["{:g}{:+g}i", "({:e}{:+e}j)", "({:g},{:g})"]), st.integers(1, 2), st.data())
def test_complex_samples_read_the_same_however_they_were_saved(file, form, antennas, data):
    y = Y[:, :antennas]
    file.write_bytes(data.draw(as_saved([[form.format(z.real, z.imag) for z in row] for row in y])))
    assert np.array_equal(read_signal(file, N, antennas), y[None])


@quick
@given(st.data())
def test_columns_of_i_and_q_read_the_same_however_they_were_saved(file, data):
    file.write_bytes(data.draw(as_saved([[f"{z.real:g}", f"{z.imag:g}"] for z in Y[:, 0]])))
    assert np.array_equal(read_signal(file, N, 1).ravel(), Y[:, 0])


@quick
@given(st.sampled_from(["{}", "{:.1f}", "{:e}"]), st.data())
def test_rows_of_0_and_1_read_the_same_however_they_were_saved(file, form, data):
    file.write_bytes(data.draw(as_saved([[form.format(bit) for bit in row] for row in H])))
    assert np.array_equal(read_parity_check(file), H)


@pytest.mark.parametrize("index", [False, True])
def test_tables_of_pandas(file, index):
    y, time = Y[:, 0], np.arange(N) / 1e3
    for columns in (
        {0: y},
        {0: y.real + 0.0, 1: y.imag},
        {"Q": y.imag, "I": y.real},
        {"time": time, "Re(y)": y.real, "Im(y)": y.imag, "rssi": time[::-1]},
        {"tx": 2 * y, "rx": y},
        {"t": time, "value": y},
        {"when": pd.date_range("2024-01-01", periods=N), "I": y.real, "Q": y.imag, "note": "ok"},
    ):
        pd.DataFrame(columns).to_csv(file, index=index)
        assert np.array_equal(read_signal(file, N, 1).ravel(), y), columns.keys()
    pd.DataFrame(Y.view(float), columns=["I1", "Q1", "I2", "Q2"]).to_csv(file, index=index)
    assert np.array_equal(read_signal(file, N, 2)[0], Y)
    pd.DataFrame(H).to_csv(file, index=index)
    assert np.array_equal(read_parity_check(file), H)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1,2\n3\n", "line 2: 1 numbers, where line 1 has 2"),
        ("1,oops\n3,4\n", "line 1: 'oops'"),
        ("1+2i\n#N/A\n", "line 2: '#n/a'"),
        ("1,2,3\n4,,6\n", "line 2: a cell is empty"),
        ("NaN,1\n1,2\n", "NaN"),
        ("1,234;5\n7;2,500\n", "decimals or thousands"),
        ("magnitude,phase\n1,2\n3,4\n", "save I and Q"),
        ("1,2\n(3),4\n", r"line 2: '\(3\)'"),
        ("I\n1\n2\n", "both I and Q"),
        ("a letter\n", "no row of numbers"),
    ],
)
def test_a_bad_table_names_the_cause(file, text, cause):
    file.write_text(text)
    with pytest.raises(DiffuraError, match=cause):
        read_signal(file, 1, 1)


@pytest.mark.parametrize(
    "text",
    [
        "110100\n011010\n101001",
        str(H),
        "H = [1 1 0 1 0 0;\n0 1 1 0 1 0;\n1 0 1 0 0 1];",
        "3 6\n" + str(H),
        "6 3\n110100\n011010\n101001",
        str(H.astype(bool)),
    ],
)
def test_other_spellings_of_a_matrix(file, text):
    file.write_text(text)
    assert np.array_equal(read_parity_check(file), H)


def blocks(base, size):
    eye = np.eye(size, dtype=int)
    return np.block([[np.roll(eye, shift, 1) * (shift >= 0) for shift in row] for row in base])


def test_a_base_matrix_is_lifted(file, tmp_path):
    base = [[0, -1, 3, 1], [6, 2, -1, 0]]
    np.save(tmp_path / "base.npy", base)
    file.write_text("5G-like code\n0 - 3 1\n6 2 -1 0\n")
    for path in (file, tmp_path / "base.npy"):
        assert np.array_equal(read_parity_check(path, 5), blocks(base, 5))
        with pytest.raises(DiffuraError, match=r"scheme\.lifting"):
            read_parity_check(path)
    assert np.array_equal(read_parity_check(file, 4, 8), blocks([[0, -1, 1, 0], [3, 1, -1, 0]], 4))
    file.write_text("4 2 7\n\n0 -1 3 1\n6 2 -1 0\n\n1 1 1 1\n")  # with its sizes, as AFF3CT has it
    assert np.array_equal(read_parity_check(file), blocks(base, 7))


def test_data_that_count_upwards_are_no_index(file):
    base = [[0, 0, 0, 0], [1, 2, 3, 4], [2, 4, 1, 3]]
    np.savetxt(file, base, "%d")
    assert np.array_equal(read_parity_check(file, 5), blocks(base, 5))
    np.savetxt(file, [[index, -index] for index in range(N)], "%d")
    assert np.array_equal(read_signal(file, N, 1).ravel(), np.arange(N) * (1 - 1j))


def test_shifts_that_may_be_wimaxs_are_not_reduced_silently(file):
    np.savetxt(file, [[94, -1] * 12], "%d")
    assert np.array_equal(read_parity_check(file, 24, 96), blocks([[23, -1] * 12], 24))
    with pytest.warns(DiffuraWarning, match="lifting_from=96"):
        read_parity_check(file, 24)


def test_5gs_table_has_a_set_of_shifts_for_each_lifting_size(file):
    sets = np.random.default_rng(0).integers(0, 200, (3, 6, 8))
    lines = ["Row;Column;Set;;;;;;;", ";;0;1;2;3;4;5;6;7"]
    for row, column in np.argwhere(H | H[::-1]):
        lines.append(";".join(map(str, ["" if column else row, column, *sets[row, column]])))
    lines[7] = "1" + lines[7]  # this row has no block in column 0
    file.write_text("\n".join(lines))
    for size, chosen in [(8, 0), (12, 1), (15, 7)]:
        base = np.where(H | H[::-1], sets[..., chosen], -1)
        assert np.array_equal(read_parity_check(file, size), blocks(base, size))
    with pytest.raises(DiffuraError, match="not a size of 5G"):
        read_parity_check(file, 17)


@pytest.mark.parametrize(
    ("text", "sizes", "cause"),
    [
        ("1 0 1\n0 1 1", (4,), "leave out scheme.lifting"),
        ("1 0 1\n0 1 1", (None, 96), "needs scheme.lifting"),
        ("1 -2 1\n0 1 1", (4,), "holds -2"),
        ("1 -1 9\n0 1 1", (4, 8), "shift 9"),
        ("1 -1 1\n0 1 1", (0,), "scheme.lifting must be"),
        ("1 -1 1\n0 1 1", (10**7,), "GB of memory"),
        ("3 6\n110100\n011010", (), "announces 3"),
    ],
)
def test_a_bad_base_matrix_names_the_cause(file, text, sizes, cause):
    file.write_text(text)
    with pytest.raises(DiffuraError, match=cause):
        read_parity_check(file, *sizes)
