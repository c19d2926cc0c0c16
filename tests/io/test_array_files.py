import gzip
import pickle
import zipfile

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import torch

from diffura.errors import DiffuraError
from diffura.io import read_messages, read_parity_check
from diffura.io.arrays import read_array

H = np.array([[1, 1, 0, 1, 0], [0, 1, 1, 0, 1], [1, 0, 0, 0, 1]])


def test_a_parity_check_matrix_reads_the_same_from_every_format(tmp_path, save_mat73):
    sparse = scipy.sparse.csc_matrix(H.astype(float))
    np.save(tmp_path / "dense.npy", H.astype(bool))
    np.savez_compressed(tmp_path / "named.npz", G=H[:2], H=H)
    scipy.sparse.save_npz(tmp_path / "sparse.npz", sparse.tocsr())
    scipy.io.savemat(tmp_path / "sparse5.mat", {"code": sparse, "rate": 0.4, "note": "mine"})
    scipy.io.savemat(tmp_path / "DENSE4.MAT", {"H": H.astype(float)}, False, "4")
    save_mat73(tmp_path / "sparse73.mat", H=sparse)
    save_mat73(tmp_path / "dense73.mat", H=H.astype(float))
    scipy.io.mmwrite(tmp_path / "market.mtx", sparse)
    for path in tmp_path.iterdir():
        assert np.array_equal(read_parity_check(path), H), path


def test_several_arrays_need_a_name(tmp_path):
    np.savez(tmp_path / "two.npz", first=H, second=1 - H)
    with pytest.raises(DiffuraError, match=r"first \(\[3, 5\]\), second .* name one"):
        read_parity_check(tmp_path / "two.npz")
    with pytest.raises(DiffuraError, match="no variable 'third'"):
        read_parity_check(f"{tmp_path}/two.npz:third")
    assert np.array_equal(read_parity_check(f"{tmp_path}/two.npz:second"), 1 - H)


def test_messages_may_be_rows_columns_or_frames(tmp_path):
    for array, expected in [(H, H[None]), (H.T, H[None]), (H[0], H[None, :1]), ([H, H], [H, H])]:
        np.save(tmp_path / "bits.npy", array)
        assert np.array_equal(read_messages(tmp_path / "bits.npy", 5), expected)
    with pytest.raises(DiffuraError, match=r"shape \[2, 3, 5\]"):
        read_messages(tmp_path / "bits.npy", 4)


@pytest.mark.parametrize("read", [read_parity_check, lambda path: read_messages(path, 5)])
def test_other_values_than_0_and_1_are_refused(tmp_path, read):
    np.save(tmp_path / "signs.npy", 2 * H - 1)
    with pytest.raises(DiffuraError, match="holds -1"):
        read(tmp_path / "signs.npy")


@pytest.mark.parametrize("name", ["a.npy", "a.npz", "a.mat", "zipped.mat", "a73.mat"])
def test_a_file_cut_anywhere_is_refused(tmp_path, save_mat73, name):
    path, array = tmp_path / name, np.random.default_rng(0).random((20, 30)) * 1j
    {
        "a.npy": lambda: np.save(path, array),
        "a.npz": lambda: np.savez(path, y=array),
        "a.mat": lambda: scipy.io.savemat(path, {"y": array}),
        "zipped.mat": lambda: scipy.io.savemat(path, {"y": array}, do_compression=True),
        "a73.mat": lambda: save_mat73(path, y=array),
    }[name]()
    assert np.array_equal(read_array(path), array)
    whole = path.read_bytes()
    for size in (0, 3, 60, 130, 200, len(whole) // 2, len(whole) - 9):
        path.write_bytes(whole[:size])
        with pytest.raises(DiffuraError, match="is truncated" if size else "is empty"):
            read_array(path)


def test_a_mat_file_with_an_unknown_element_type_is_refused(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"y": np.ones((2, 2))})
    data = bytearray((tmp_path / "a.mat").read_bytes())
    data[-40] = 0  # the type of the four doubles that end the file
    (tmp_path / "a.mat").write_bytes(data)
    with pytest.raises(DiffuraError, match="damaged"):
        read_array(tmp_path / "a.mat")


class Tripwire:
    def __reduce__(self):
        return pytest.fail, ("the file was unpickled",)


@pytest.mark.parametrize("save", [np.save, np.savez])
@pytest.mark.parametrize(
    ("array", "cause"),
    [
        (np.array([Tripwire(), 1], dtype=object), "object array"),
        (np.array([[1, 2], [np.nan, 4]]), r"NaN .* first at \[1, 0\]"),
        (np.zeros((0, 4)), "empty array"),
        (np.array(["ab"]), "text"),
        (np.zeros(3, dtype="M8[s]"), "not numbers"),
    ],
)
def test_what_is_not_finite_numbers_is_refused(tmp_path, save, array, cause):
    with (tmp_path / "data").open("wb") as file:
        save(file, array)
    with pytest.raises(DiffuraError, match=cause):
        read_array(tmp_path / "data")


def test_a_size_beyond_memory_is_refused_from_the_header(tmp_path):
    with h5py.File(tmp_path / "huge.mat", "w") as file:
        file.create_dataset("y", (10**7, 10**7), float, chunks=(10, 10))
    scipy.sparse.save_npz(tmp_path / "huge.npz", scipy.sparse.coo_matrix((10**7, 10**7)))
    for path in tmp_path.iterdir():
        with pytest.raises(DiffuraError, match="GB of memory"):
            read_array(path)


def test_a_missing_file_or_a_folder_is_named(tmp_path):
    with pytest.raises(DiffuraError, match="does not exist"):
        read_array(tmp_path / "absent.npy")
    with pytest.raises(DiffuraError, match="not a regular file"):
        read_array(tmp_path)


def zipped(member):
    def save(path):
        with zipfile.ZipFile(path, "w") as archive:
            archive.writestr(member, "1")

    return save


@pytest.mark.parametrize("name", ["a.mat", "a.npz", "a.bin"])
@pytest.mark.parametrize(
    ("save", "what"),
    [
        (lambda path: torch.save(torch.ones(3), path), "torch.save"),
        (lambda path: torch.save(H, path, _use_new_zipfile_serialization=False), "torch.save"),
        (lambda path: path.write_bytes(pickle.dumps(Tripwire.__name__)), "pickle"),
        (lambda path: path.write_bytes(gzip.compress(b"1 0")), "gzip"),
        (lambda path: path.write_bytes(b"Octave-1-L\0\1"), "-v7"),
        (lambda path: path.write_text("<!DOCTYPE html><html>"), "web page"),
        (lambda path: path.write_text("version https://git-lfs.github.com/spec/v1"), "git lfs"),
        (zipped("xl/workbook.xml"), "spreadsheet"),
        (zipped("h.csv"), "unpack"),
    ],
)
def test_a_whole_file_of_another_kind_is_named_and_not_called_damaged(tmp_path, name, save, what):
    save(tmp_path / name)
    with pytest.raises(DiffuraError, match=what) as refusal:
        read_parity_check(tmp_path / name)
    assert "damaged" not in str(refusal.value).replace(str(tmp_path), "")
