import itertools
import json
import shutil
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st

from diffura.errors import DiffuraError, DiffuraWarning
from diffura.io import read_signal
from diffura.io.arrays import read_array
from diffura.io.writers import WAVEFORM_FORMATS, write_waveform

USES = 11


def signal(frames, antennas):
    parts = np.random.default_rng(0).integers(-100, 100, (frames, USES, antennas, 2))
    return parts[..., 0] + 1j * parts[..., 1], parts


@settings(max_examples=80, derandomize=True, deadline=None, database=None)
@given(
    st.sampled_from([1, 3]),
    st.sampled_from([1, 4]),
    st.sampled_from(["c8", ">c16", "f2", "f8", "i1", ">i2", "i4", "u1", "u2"]),
    st.booleans(),
    st.data(),
)
def test_any_order_of_axes_and_any_sample_type(
    tmp_path_factory, frames, antennas, kind, joined, data
):
    y, parts = signal(frames, antennas)
    middle = 2 ** (8 * int(kind[-1]) - 1) if "u" in kind else 0
    array = (y if "c" in kind else parts + middle).astype(kind)
    array = array.reshape(-1, *array.shape[2:]) if joined else array
    array = array.transpose(data.draw(st.permutations(range(array.ndim))))
    path = tmp_path_factory.getbasetemp() / "y.npy"
    np.save(path, array.squeeze() if data.draw(st.booleans()) else array)
    assert np.array_equal(read_signal(path, USES, antennas), y)


def test_i_and_q_may_be_interleaved_or_apart(tmp_path, save_mat73):
    y, parts = signal(3, 1)
    np.save(tmp_path / "interleaved.npy", parts.astype("i2").ravel())
    np.save(tmp_path / "records.npy", parts.astype("i2").view([("re", "i2"), ("im", "i2")]))
    np.savez(tmp_path / "apart.npz", Q=y.imag, I=y.real, rate=1e6)
    scipy.io.savemat(tmp_path / "row.mat", {"capture": y.ravel(), "fs": 1e6})
    save_mat73(tmp_path / "column.mat", rx=y.reshape(-1, 1), taps=np.ones(5))
    for path in tmp_path.iterdir():
        assert np.array_equal(read_signal(path, USES, 1), y), path


def test_equal_lengths_take_the_usual_order_with_a_warning_or_need_axes(tmp_path):
    y, path = signal(4, 4)[0], tmp_path / "y.npy"
    np.save(path, y)
    with pytest.warns(DiffuraWarning, match="2 ways"):
        assert np.array_equal(read_signal(path, USES, 4), y)
    np.save(path, y.transpose(1, 2, 0))
    with pytest.raises(DiffuraError, match=r"task.axes=\[uses,antennas,frames\]"):
        read_signal(path, USES, 4)
    assert np.array_equal(read_signal(path, USES, 4, ["uses", "antennas", "frames"]), y)
    with pytest.raises(DiffuraError, match="does not fit"):
        read_signal(path, USES, 4, ["frames", "uses", "antennas"])


@pytest.mark.parametrize(
    "array", [np.ones((USES - 1, 4), complex), np.ones((USES, 3), complex), np.ones((USES, 4))]
)
def test_a_wrong_size_is_named(tmp_path, array):
    np.save(tmp_path / "y.npy", array)
    with pytest.raises(DiffuraError, match=f"not a whole number of frames of {USES}"):
        read_signal(tmp_path / "y.npy", USES, 4)


def record(folder, samples, datatype, channels):
    header = {"core:datatype": datatype, "core:num_channels": channels, "core:version": "1.2.0"}
    meta = {"global": header, "captures": [{"core:sample_start": 0}], "annotations": []}
    (folder / "y.sigmf-meta").write_text(json.dumps(meta))
    (folder / "y.sigmf-data").write_bytes(samples.tobytes())


SIGMF_TYPES = [
    ("cf32_le", "<f4"),
    ("cf64_be", ">f8"),
    ("ci16_le", "<i2"),
    ("ci8", "i1"),
    ("cu8", "u1"),
]


@pytest.mark.parametrize(("types", "antennas"), list(itertools.product(SIGMF_TYPES, [1, 4])))
def test_sigmf_recordings(tmp_path, types, antennas):
    y, parts = signal(3, antennas)
    record(tmp_path, (parts + 128 * (types[0] == "cu8")).astype(types[1]), types[0], antennas)
    for path in tmp_path.iterdir():
        read = read_signal(path, USES, antennas)
        np.testing.assert_allclose(read * abs(y).max() / abs(read).max(), y)


@pytest.mark.parametrize(("kind", "suffix"), [("gztar", "gz"), ("xztar", "xz"), ("zip", "zip")])
def test_compressed_sigmf_archives(tmp_path, kind, suffix, monkeypatch):
    y, parts = signal(3, 4)
    (tmp_path / "y").mkdir()
    record(tmp_path / "y", parts.astype("<f4"), "cf32_le", 4)
    path = tmp_path / f"y.sigmf.{suffix}"
    shutil.move(shutil.make_archive(tmp_path / "packed", kind, tmp_path, "y"), path)
    np.testing.assert_allclose(read_signal(path, USES, 4), y)
    monkeypatch.setattr("psutil.virtual_memory", lambda: SimpleNamespace(total=1000))
    monkeypatch.delattr("diffura.io.recordings.read_samples")  # the refusal comes first
    with pytest.raises(DiffuraError, match="GB of memory"):
        read_signal(path, USES, 4)


def test_bad_sigmf_recordings(tmp_path):
    samples, meta = signal(1, 4)[1].astype("<f4").ravel(), tmp_path / "y.sigmf-meta"
    for content, datatype, channels, cause in [
        (samples[:-1], "cf32_le", 4, "truncated"),
        (samples[:0], "cf32_le", 4, "is empty"),
        (samples * np.nan, "cf32_le", 4, "NaN"),
        (samples, "rf32_le", 4, "real samples"),
        (samples, "cf32_le", 2, "2 channels"),
    ]:
        record(tmp_path, content, datatype, channels)
        with pytest.raises(DiffuraError, match=cause):
            read_signal(meta, USES, 4)
    (tmp_path / "y.sigmf-data").unlink()
    with pytest.raises(DiffuraError, match=r"no \.sigmf-data"):
        read_signal(meta, USES, 4)


@pytest.mark.parametrize("suffix", WAVEFORM_FORMATS)
def test_a_written_waveform_reads_back(tmp_path, suffix):
    x, path = signal(3, 4)[0].transpose(0, 2, 1).astype("c8"), tmp_path / f"x.{suffix}"
    write_waveform(path, x)
    read = read_signal(path, USES, 4).transpose(0, 2, 1) if suffix == "sigmf" else read_array(path)
    assert np.array_equal(read, x)
    assert list(tmp_path.iterdir()) == [path]
    assert suffix != "npz" or np.load(path).files == ["version", "x"]


def test_samples_after_the_last_frame_are_left_out_with_a_warning(tmp_path):
    y, path = signal(3, 4)[0], tmp_path / "y.npy"
    for array in (np.vstack([*y, y[0, :5]]).T, np.concatenate([y, y[:, :5]], 1)):
        np.save(path, array)
        with pytest.warns(DiffuraWarning, match="5 samples after the last whole frame"):
            assert np.array_equal(read_signal(path, USES, 4), y)


@pytest.mark.parametrize("name", ["y.npy", "y.cf64", "y.sigmf-meta"])
def test_a_range_is_picked_and_only_it_must_be_finite(tmp_path, name):
    y, junk = signal(2, 4)[0], np.full((7, 4), np.nan)
    stream = np.vstack([junk, *y, junk])
    np.save(tmp_path / "y.npy", stream)
    stream.tofile(tmp_path / "y.cf64")
    record(tmp_path, stream, "cf64_le", 4)
    assert np.array_equal(read_signal(tmp_path / name, USES, 4, None, 7, 2 * USES), y)
    for start, samples, cause in [(30, None, "task.start"), (-1, None, "task.start"), (0, 3, "11")]:
        with pytest.raises(DiffuraError, match=cause):
            read_signal(tmp_path / name, USES, 4, None, start, samples)


@pytest.mark.parametrize(
    ("name", "kind", "datatype", "scale"),
    [
        ("y.cfile", "<f4", None, 1),
        ("capture", "<f4", None, 1),
        ("y.dat", "<f8", "complex128", 1),
        ("y.cs16", "<i2", None, 32768),
        ("y.npy", ">i2", "ci16_be", 32768),
        ("y.cu8", "u1", None, 128),
    ],
)
def test_raw_samples(tmp_path, name, kind, datatype, scale):
    y, parts = signal(3, 4)
    (parts + 128 * (kind == "u1")).astype(kind).tofile(tmp_path / name)
    assert np.array_equal(read_signal(tmp_path / name, USES, 4, datatype=datatype) * scale, y)


@pytest.mark.parametrize("name", ["y.bin", "y.cfile"])
@pytest.mark.parametrize("kind", ["<i2", "i1", "<f8", ">f4", "<i4"])
def test_raw_samples_of_another_type_do_not_pass_for_complex64(tmp_path, name, kind):
    (30 * np.random.default_rng(0).normal(size=800)).astype(kind).tofile(tmp_path / name)
    with pytest.raises(DiffuraError, match=r"task\.datatype="):
        read_signal(tmp_path / name, USES, 1)


def test_a_raw_file_that_stops_within_a_sample(tmp_path):
    y = signal(1, 1)[0]
    (tmp_path / "y.cfile").write_bytes(y.astype("c8").tobytes() + b"abc")
    with pytest.warns(DiffuraWarning, match="3 bytes into a sample"):
        assert np.array_equal(read_signal(tmp_path / "y.cfile", USES, 1), y)


def test_a_stereo_wav_file_is_i_and_q(tmp_path):
    y, parts = signal(2, 1)
    scipy.io.wavfile.write(tmp_path / "y.wav", 48000, parts.reshape(-1, 2).astype("i2"))
    assert np.array_equal(read_signal(tmp_path / "y.wav", USES, 1) * 32768, y)
