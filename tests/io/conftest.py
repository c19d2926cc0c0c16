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

    def add(group, name, value):
        """A dict is a struct, a list a cell, and text an object of the class that it names."""
        if isinstance(value, dict):
            node, kind = group.create_group(name), "struct"
            for field, each in value.items():
                add(node, field, each)
        elif isinstance(value, list):
            store = group.file.require_group("#refs#")
            entries = [add(store, str(len(store)), each).ref for each in value]
            node, kind = group.create_dataset(name, data=[entries], dtype=h5py.ref_dtype), "cell"
        elif isinstance(value, str):
            node, kind = group.create_dataset(name, data=np.ones((6, 1), "u4")), value
        elif scipy.sparse.issparse(value):
            node, kind, value = group.create_group(name), "double", value.tocsc()
            node["data"], node["ir"] = stored(value.data), value.indices.astype("u8")
            node["jc"] = value.indptr.astype("u8")
            node.attrs["MATLAB_sparse"] = np.uint64(value.shape[0])
        else:
            node, kind = group.create_dataset(name, data=stored(np.atleast_2d(value).T)), "double"
        node.attrs["MATLAB_class"] = np.bytes_(kind)
        return node

    def save(path, **variables):
        with h5py.File(path, "w", userblock_size=512) as file:
            for name, value in variables.items():
                add(file, name, value)
        with path.open("r+b") as file:
            file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")

    return save
