"""A heading never becomes data, a message never a title, and a header is held to its content."""

import json

import numpy as np
import pandas as pd
import pytest
import scipy.io.wavfile

from diffura.codebooks import FileCodebook
from diffura.errors import DiffuraError, DiffuraWarning
from diffura.io import format_message, read_messages, read_parity_check, read_signal

pytestmark = pytest.mark.filterwarnings("error::diffura.errors.DiffuraWarning")
SOURCE = np.random.default_rng(0)
PARTS, BITS = SOURCE.integers(-90, 90, (20, 2)), SOURCE.integers(0, 2, (4, 70))
Y = SOURCE.normal(0, 0.1, (2000, 2))


def as_pandas_saves(array):
    """With the columns counted from 0 or 1, and with no index, one of any order, or a named one."""
    for start in (0, 1):
        table = pd.DataFrame(array, columns=start + np.arange(array.shape[1]))
        yield table.to_csv(index=False)
        yield table.to_csv()
        yield table.set_axis(table.index[::-1]).to_csv()
        yield table.to_csv(index_label="Unnamed: 0")
        yield table.to_string()


@pytest.mark.parametrize("parts", [PARTS, PARTS / 8, (PARTS @ [1, 1j])[:, None]])
def test_a_signal(tmp_path, parts):
    for text in as_pandas_saves(parts):
        if parts.shape[1] == 2 or text.startswith(("0", "1", ",")):
            (file := tmp_path / "y.csv").write_text(text)
            expected = parts @ [1, 1j] if parts.shape[1] == 2 else parts[:, 0]
            assert np.array_equal(read_signal(file, 20, 1).ravel(), expected), text


def test_a_first_sample_like_a_heading_is_kept_if_the_frame_needs_it(tmp_path):
    np.savetxt(file := tmp_path / "y.csv", [[0, 1], *PARTS], "%d", ",")
    assert read_signal(file, 21, 1)[0, 0, 0] == 1j
    with pytest.warns(DiffuraWarning, match="line 1 counts the columns.*left out"):
        assert read_signal(file, 11, 1, samples=11)[0, 0, 0] == PARTS[0] @ [1, 1j]


def test_headings_with_a_point_and_in_any_order(tmp_path):
    np.savetxt(file := tmp_path / "y.csv", [[0, 1], *PARTS], "%.1f", ",")
    assert np.array_equal(read_signal(file, 20, 1).ravel(), PARTS @ [1, 1j])
    pd.DataFrame(Y.reshape(-1, 4)[:, [0, 3, 2, 1]], columns=["I1", "Q2", "I2", "Q1"]).to_csv(file)
    assert np.array_equal(read_signal(file, 1000, 2).ravel(), Y @ [1, 1j])
    file.write_text("n/a,1,2\n1,0,1\n1,1,0\n")  # its first column is no index
    with pytest.raises(DiffuraError, match="line 1"):
        read_parity_check(file)


def test_a_dictionary_and_a_parity_check_matrix(tmp_path):
    file, signs = tmp_path / "a.csv", 1 - 2 * BITS
    for text in as_pandas_saves(signs):
        file.write_text(text)
        assert np.allclose(FileCodebook(4, 70, file).dense(), signs / 2), text
    for text in as_pandas_saves(BITS):
        file.write_text(text)
        assert np.array_equal(read_parity_check(file), BITS), text


def test_shifts_that_could_be_a_heading_are_refused_unless_they_were_typed(tmp_path):
    file, base = tmp_path / "base.csv", np.array([[0, 1, 2, 3], [0, 2, 4, 1]])
    np.savetxt(file, base, "%d")
    typed = read_parity_check(file, 5)
    assert len(typed) == 10
    pd.DataFrame(base).to_csv(file)
    assert np.array_equal(read_parity_check(file, 5), typed)
    pd.DataFrame(base).to_csv(file, index=False)
    with pytest.raises(DiffuraError, match="line 1 counts the columns"):
        read_parity_check(file, 5)


def test_messages(tmp_path):
    file, messages = tmp_path / "m.csv", [format_message(bits) for bits in BITS]
    texts = [*as_pandas_saves(BITS), pd.DataFrame(BITS).add_prefix("b").to_csv(index=False)]
    for name in (0, "data", "hex", "Nachricht", "Messages of 3 May 2024", "payload (72 bit)"):
        texts += [pd.DataFrame({name: messages}).to_csv(index=index) for index in (False, True)]
    for text in texts:
        file.write_text(text)
        assert np.array_equal(read_messages(file, 70), BITS[None]), text


@pytest.mark.parametrize(
    "first",
    [
        "OxOOdeadbeefOOcOffee",
        "aOdeadbeefOOcOffee",
        "deadbeefOOcOffel",
        "de ad be ef OO cO ff ee Ol",
        "a0deadbeef00c0ffee alice",
        "first: 0x00deadbeef00c0ffee",
        "lOl1" * 17 + "Ol",
        "ghijklmnopqrstuvwx",
    ],
)
def test_a_mistyped_first_message_is_no_title(tmp_path, first):
    (file := tmp_path / "m.txt").write_text(f"Run 3\n{first}\n0x3123456789abcdef01\n")
    with pytest.raises(DiffuraError, match="line 2"):
        read_messages(file, 70)


def recording(tmp_path, data, datatype):
    (tmp_path / "a.sigmf-data").write_bytes(data)
    (meta := tmp_path / "a.sigmf-meta").write_text(
        json.dumps({"global": {"core:datatype": datatype}})
    )
    return meta


def stored(samples, kind):
    kind = np.dtype(kind)
    if kind.kind != "f":
        half = 2 ** (8 * kind.itemsize - 1)
        samples = np.clip((samples * half).round(), -half, half - 1) + half * (kind.kind == "u")
    return samples.astype(kind).tobytes()


TYPES = {"cf32_le": "<f4", "cf32_be": ">f4", "cf64_le": "<f8", "ci16_le": "<i2", "ci16_be": ">i2"}
TYPES |= {"cu16_le": "<u2", "ci8": "i1", "cu8": "u1", "ci32_le": "<i4"}


@pytest.mark.parametrize("true", TYPES)
def test_any_wrong_datatype_is_told(tmp_path, true):
    for label in TYPES.keys() - {true}:
        with pytest.raises((DiffuraError, DiffuraWarning), match=f"datatype {label}.*like {true}"):
            read_signal(recording(tmp_path, stored(Y, TYPES[true]), label), 10, 1)


@pytest.mark.parametrize("label", TYPES)
def test_unusual_signals_of_the_right_datatype_pass(tmp_path, label):
    burst = (np.arange(2000) < 300)[:, None]
    tone = np.exp(0.3j * np.arange(2000))[:, None].view(float)
    sparse = [Y * burst, Y * np.where(burst, 1, 1e-3), Y * np.where(burst, 1, 1e-16)]
    for samples in (
        Y,
        3 * Y,
        Y / 50,
        Y * [1, 0],
        np.sign(Y) / 2,
        tone,
        (128 * Y).round() / 128,
        *sparse,
    ):
        assert (
            read_signal(recording(tmp_path, stored(samples, TYPES[label]), label), 10, 1).size
            == 2000
        )


def test_other_containers_are_held_to_their_headers(tmp_path):
    with (file := tmp_path / "y.npy").open("wb") as stream:
        np.save(stream, Y), np.save(stream, Y)
    with pytest.raises(DiffuraWarning, match="bytes after the array"):
        read_signal(file, 10, 1)
    with pytest.raises(DiffuraError, match="begins with a NUMPY header"):
        read_signal(recording(tmp_path, file.read_bytes(), "cf64_le"), 10, 1)
    (file := tmp_path / "y.cs16").write_bytes(stored(Y, "<f4"))
    with pytest.raises(DiffuraWarning, match=r"the name of .* look like cf32_le"):
        read_signal(file, 10, 1)
    scipy.io.wavfile.write(file := tmp_path / "y.wav", 8000, (Y * 2**15).astype("i2"))
    whole = file.read_bytes()
    for data, cause in (
        (whole[:-400], "8000 bytes of samples, and 7600 follow"),
        (whole + whole[-400:], "8000 bytes of samples, and 8400 follow"),
        (whole[:40] + bytes(4) + whole[44:], "was not closed"),
    ):
        file.write_bytes(data)
        with pytest.raises((DiffuraError, DiffuraWarning), match=cause):
            read_signal(file, 10, 1)
