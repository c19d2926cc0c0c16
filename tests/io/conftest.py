import h5py
import numpy as np
import pytest
import scipy.sparse


@pytest.fixture
def save_mat73():
    """Write variables as MATLAB's `save -v7.3` does."""

    def stored(values):
        if not np.iscomplexobj(values):
            return values
        return np.rec.fromarrays([values.real, values.imag], names="real,imag")

    def save(path, **variables):
        with h5py.File(path, "w", userblock_size=512) as file:
            for name, value in variables.items():
                if scipy.sparse.issparse(value):
                    node, value = file.create_group(name), value.tocsc()
                    node["data"], node["ir"] = stored(value.data), value.indices.astype("u8")
                    node["jc"] = value.indptr.astype("u8")
                    node.attrs["MATLAB_sparse"] = np.uint64(value.shape[0])
                else:
                    node = file.create_dataset(name, data=stored(np.atleast_2d(value).T))
                node.attrs["MATLAB_class"] = np.bytes_("double")
        with path.open("r+b") as file:
            file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")

    return save
