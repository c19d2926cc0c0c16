import numpy as np
import pytest
import scipy.io
import torch

import diffura
from diffura.codebooks import FileCodebook, GaussianCodebook
from diffura.errors import DiffuraError, DiffuraWarning


def test_either_orientation_and_any_scale_give_the_same_codebook(tmp_path):
    matrix = GaussianCodebook(6, 16).dense()
    np.save(tmp_path / "a.npy", matrix.numpy().astype(complex) * 1e200)
    scipy.io.savemat(tmp_path / "a.mat", {"A": matrix.numpy().T, "other": np.ones((2, 2))})
    for path in tmp_path.iterdir():
        torch.testing.assert_close(FileCodebook(6, 16, path).dense(), matrix)


def test_a_scheme_sends_the_files_columns(tmp_path):
    np.save(tmp_path / "a.npy", np.eye(8))
    words = ("scheme=ccs", "scheme.allocation=[3,1]", "scheme.slot_length=8", "codebook=file")
    link = diffura.build(*words, f"codebook.path={tmp_path}/a.npy")
    x = link.encoder(torch.tensor([[[1, 0, 1, 0]]]))
    assert x[0, 0, :8].nonzero().tolist() == [[5]]
    with pytest.raises(DiffuraError, match=r"codebook\.path=FILE"):
        diffura.build(*words)


def test_wrong_sizes_and_unequal_columns_are_reported(tmp_path):
    np.save(tmp_path / "a.npy", np.diag([1, 2, 3]))
    with pytest.raises(DiffuraError, match="needs 4 codewords of length 3"):
        FileCodebook(3, 4, tmp_path / "a.npy")
    with pytest.warns(DiffuraWarning, match="differ in energy"):
        FileCodebook(3, 3, tmp_path / "a.npy")
    np.save(tmp_path / "a.npy", np.diag([1, 0, 1]))
    with pytest.raises(DiffuraError, match="column 1 of the codebook is zero"):
        FileCodebook(3, 3, tmp_path / "a.npy")
