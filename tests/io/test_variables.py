"""Finding the signal among a file's other variables, in MATLAB, Octave and HDF5 files."""

import re
import struct
import zlib

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st

from diffura.errors import DiffuraError
from diffura.io import read_signal
from diffura.io.arrays import read_array

N = 6
Y = np.arange(2 * N) + 1j * np.arange(2 * N)[::-1] / 4
TIME = np.arange(2 * N) / 8


def read(path):
    return read_signal(path, N, 1).ravel().tolist()


def element(kind, data):
    return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)


def matrix(matlab_class, *elements):
    return element(14, element(6, struct.pack("<II", matlab_class, 0)) + b"".join(elements))


def sized(rows, columns, name=b""):
    return element(5, struct.pack("<ii", rows, columns)) + element(1, name)


def an_object(name, kind):
    """As MATLAB stores a string, a date or a table: three names and a reference."""
    names = b"".join(element(1, each) for each in (name, b"MCOS", kind))
    return matrix(17, names, matrix(13, sized(6, 1), element(6, bytes(24))))


def append(path, data, packed=False):
    data = struct.pack("<II", 15, len(each := zlib.compress(data))) + each if packed else data
    path.write_bytes(path.read_bytes() + data)


@pytest.mark.parametrize("packed", [False, True])
def test_strings_and_dates_are_passed_over_and_a_table_may_hide_the_signal(tmp_path, packed):
    path = tmp_path / "a.mat"
    scipy.io.savemat(path, {"data": Y}, do_compression=packed)
    append(path, an_object(b"note", b"string"), packed)
    append(path, an_object(b"when", b"datetime"), packed)
    append(path, matrix(9, sized(1, 64), element(2, bytes(64))), packed)  # the objects' contents
    assert read(path) == Y.tolist()
    append(path, an_object(b"log", b"table"), packed)
    assert read(f"{path}:data") == Y.tolist()
    with pytest.raises(DiffuraError, match=r"log \(a MATLAB table\); name one"):
        read(path)
    append(path, an_object(b"y", b"table"), packed)
    with pytest.raises(DiffuraError, match="a MATLAB table; save a plain array"):
        read(path)


def test_a_field_after_a_string_whose_whole_doubles_are_stored_as_bytes(tmp_path):
    path, fields = (
        tmp_path / "a.mat",
        element(5, struct.pack("<i", 4)) + element(1, b"id\0\0y\0\0\0"),
    )
    scipy.io.savemat(path, {})
    y = matrix(6, sized(N, 2), element(2, bytes(range(2 * N))))
    append(path, matrix(2, sized(1, 1, b"s"), fields, an_object(b"", b"string"), y), packed=True)
    assert read(path) == [complex(index, N + index) for index in range(N)]


@pytest.mark.parametrize("version", ["6", "7", "7.3"])
def test_structs_and_cells(tmp_path, save_mat73, version):
    path, inner = tmp_path / "a.mat", {"y": Y, "t": TIME, "radio": {"note": "string", "h": Y[:3]}}
    if version == "7.3":
        save_mat73(path, capture=inner, runs=[Y[:2], Y[:4]], taps=Y[:5])
    else:
        runs = np.array([Y[:2], Y[:4]], dtype=object)
        variables = {"capture": inner, "runs": runs, "taps": Y[:5]}
        scipy.io.savemat(path, variables, do_compression=version == "7")
    for name in ("", ":capture", ":capture.y", ":capture/y"):
        assert read(f"{path}{name}") == Y.tolist()
    for name, length in [("capture.radio.h", 3), ("runs.2", 4), ("runs{1}", 2)]:
        assert read_array(f"{path}:{name}").ravel().tolist() == Y[:length].tolist()


def test_a_struct_array_counts_from_one(tmp_path):
    runs = np.array([(Y,), (2 * Y,)], dtype=[("y", object)])
    scipy.io.savemat(tmp_path / "a.mat", {"runs": runs})
    assert read(f"{tmp_path}/a.mat:runs(2).y") == (2 * Y).tolist()
    with pytest.raises(DiffuraError, match=r"name one, as in .*a\.mat:runs\.1\.y"):
        read(tmp_path / "a.mat")


def test_hdf5_groups_and_links(tmp_path):
    path = tmp_path / "a.h5"
    with h5py.File(path, "w", userblock_size=512) as file:
        file["12:00/rx/re"], file["12:00/rx/im"], file["note"] = Y.real, Y.imag, "text"
        file["12:00/up"], file["gone"] = file["/"], h5py.SoftLink("/nowhere")
    assert read(path) == read(f"{path}:/12:00/rx") == Y.tolist()
    with h5py.File(path, "a") as file:
        file["y"] = h5py.ExternalLink("other.h5", "y")
    with pytest.raises(DiffuraError, match="link to another file"):
        read(path)


@pytest.mark.parametrize(
    "names", ["I Q", "rx_real rx_imag", "yr yi", "sigRe sigIm", "I_data Q_data", "In-phase Quad"]
)
def test_the_halves_of_a_signal_are_never_read_or_advised_alone(tmp_path, names):
    path, (real, imaginary) = tmp_path / "a.npz", names.split()
    np.savez(path, **{imaginary: Y.imag, real: Y.real})
    assert read(path) == Y.tolist()
    np.savez(path, **{"t": TIME, imaginary: Y.imag, real: Y.real, "taps": Y[:3]})
    with pytest.raises(DiffuraError, match="half of the signal") as refusal:
        read(f"{path}:{real}")
    assert read(str(refusal.value).split()[-1]) == Y.tolist()


@pytest.mark.parametrize(
    "variables",
    [
        {"t": TIME, "capture": {"data": Y}},
        {"samples": TIME, "received": Y},
        {"tx": {"signal": 2 * Y}, "rx": {"data": Y}},
        {"sent": 2 * Y, "rxWave": Y},
        {"t": TIME, "a_re": Y.real, "a_im": Y.imag},
    ],
)
def test_in_doubt_nothing_is_taken_and_the_advice_gives_the_signal(tmp_path, variables):
    scipy.io.savemat(tmp_path / "a.mat", variables)
    with pytest.raises(DiffuraError, match="name one") as refusal:
        read(tmp_path / "a.mat")
    source = str(refusal.value).split()[-1]
    assert read(source) == Y.tolist()


def test_real_vectors_of_one_length_need_both_names(tmp_path):
    np.savez(tmp_path / "a.npz", x=Y.real, y=Y.imag)
    with pytest.raises(DiffuraError, match=re.escape("FILE:NAME+NAME")):
        read(tmp_path / "a.npz")
    assert read(f"{tmp_path}/a.npz:x+y") == Y.tolist()


def test_an_empty_signal_is_not_replaced_by_another_array(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"y": [], "pilots": Y})
    with pytest.raises(DiffuraError, match="empty array"):
        read(tmp_path / "a.mat")


@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@given(st.data())
def test_an_altered_mat_file_gives_an_array_or_one_line(tmp_path_factory, data):
    path = tmp_path_factory.getbasetemp() / "altered.mat"
    scipy.io.savemat(path, {"s": {"note": "a", "y": scipy.sparse.csc_matrix(Y[:3])}})
    content = bytearray(path.read_bytes())
    content[data.draw(st.integers(128, len(content) - 1))] = data.draw(st.integers(0, 7))
    path.write_bytes(content)
    try:
        assert np.isfinite(read_array(path)).all()
    except DiffuraError as error:
        assert str(error).isprintable()


OCTAVE = """# Created by Octave
# name: f
# type: function handle
@<anonymous>
@(x) x + y
# length: 1
# name: y
# type: scalar
3

# name: runs
# type: struct
# ndims: 2
 1 2
# length: 1
# name: iq
# type: cell
# rows: 1
# columns: 2
# name: <cell-element>
# type: sq_string
# elements: 1
# length: 3
1 2

# name: <cell-element>
# type: int16 matrix
# ndims: 3
 1 2 2
  1
  -2
  3
  4

# name: s
# type: scalar struct
# ndims: 2
 1 1
# length: 1
# name: H
# type: sparse complex matrix
# nnz: 2
# rows: 2
# columns: 3
2 1 (1,2)
1 3 (0,-1)

# name: y
# type: global float complex matrix
# rows: 2
# columns: 2
 (1,0.5) (2,0)
 (3,-1e-3) (4,0)
"""


@pytest.mark.parametrize(("encoding", "newline"), [("utf-8", "\n"), ("utf-16", "\r\n\r\n")])
def test_octaves_text(tmp_path, encoding, newline):
    path = tmp_path / "a.mat"
    path.write_bytes(OCTAVE.replace("\n", newline).encode(encoding))
    assert read_array(path, ["y"]).tolist() == [[1 + 0.5j, 2], [3 - 0.001j, 4]]
    assert read_array(f"{path}:s.H").tolist() == [[0, 0, -1j], [1 + 2j, 0, 0]]
    assert read_array(f"{path}:runs.2.iq").tolist() == [[[1, 3], [-2, 4]]]
    path.write_text(OCTAVE[:-7])
    with pytest.raises(DiffuraError, match="y has 6 numbers, and its header announces 8"):
        read_array(path, ["y"])
