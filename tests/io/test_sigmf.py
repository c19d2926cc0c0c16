"""SigMF by its specification. The files are put together here byte by byte."""

import hashlib
import json
import tarfile

import numpy as np
import pytest

from diffura.errors import DiffuraError, DiffuraWarning
from diffura.io import read_signal

N = 10
Y = (np.arange(2 * N) + 1j * np.arange(2 * N)[::-1]).astype("<c8")
DATA, JUNK = Y.tobytes(), np.full(3, 99, "<c8").tobytes()

pytestmark = pytest.mark.filterwarnings("error::diffura.errors.DiffuraWarning")


def core(**fields):
    return {f"core:{key}": value for key, value in fields.items()}


def at(start, **fields):
    return core(sample_start=start, **fields)


@pytest.fixture
def record(tmp_path):
    def write(data=DATA, captures=(), annotations=(), name="a", encoding="utf-8", **fields):
        about = core(**{"datatype": "cf32_le", "version": "1.2.0"} | fields)
        meta = {"global": about, "captures": captures, "annotations": annotations}
        (tmp_path / fields.get("dataset", f"{name}.sigmf-data")).write_bytes(data)
        path = tmp_path / f"{name}.sigmf-meta"
        path.write_text(json.dumps(meta, ensure_ascii=False), encoding)
        return path

    return write


def read(path, **options):
    return read_signal(path, N, 1, **options).ravel().tolist()


def test_headers_and_trailing_bytes_are_no_samples(record):
    data = b"abc" + DATA[:56] + b"defgh" + DATA[56:] + b"z"
    captures = [at(0, header_bytes=3), at(7, header_bytes=5)]
    meta = record(data, captures, dataset="a.dat", trailing_bytes=1)
    assert read(meta) == read(meta.with_name("a.dat")) == Y.tolist()
    assert read(meta, start=5, samples=N) == Y[5:15].tolist()


@pytest.mark.parametrize(("offset", "first"), [(0, 3), (1000, 1003), (1000, 3)])
def test_samples_before_the_first_capture_belong_to_none(record, offset, first):
    notes = [at(first, sample_count=2 * N)]
    assert read(record(JUNK + DATA, [at(first)], notes, offset=offset)) == Y.tolist()


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ({"global_index": 50}, {"global_index": 500}),
        ({"frequency": 1e9}, {"frequency": 2e9}),
        ({"datetime": "2024-01-01T00:00:00.000Z"}, {"datetime": "2024-01-01T00:00:00.020Z"}),
        ({}, {}),
    ],
)
def test_no_frame_spans_a_break(record, first, second):
    data = DATA[:80] + JUNK + DATA[80:] + JUNK
    meta = record(data, [at(0, **first), at(N + 3, **second)], sample_rate=1000)
    with pytest.warns(DiffuraWarning, match="6 samples"):
        assert read(meta) == Y.tolist()


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ({"global_index": 50}, {"global_index": 57}),
        ({"frequency": 1e9}, {"frequency": 1e9}),
        ({"datetime": "2024-01-01T00:00:00.000Z"}, {"datetime": "2024-01-01T00:00:00.007Z"}),
    ],
)
def test_captures_that_follow_on_are_joined(record, first, second):
    assert read(record(DATA, [at(0, **first), at(7, **second)], sample_rate=1000)) == Y.tolist()


def test_captures_too_short_for_a_frame(record):
    with pytest.raises(DiffuraError, match="7 samples in a row"):
        read(record(DATA, [at(start, global_index=9 * start) for start in (0, 7, 14)]))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_the_encoding_of_the_metadata(record, encoding):
    assert read(record(encoding=encoding, description="Gebäude 3, 20 °C")) == Y.tolist()


def test_a_list_of_one_as_matlab_writes_it(record):
    assert read(record(JUNK + DATA, at(3.0), at(3))) == Y.tolist()


def test_checksums(record):
    digest = hashlib.sha512(DATA).hexdigest()
    assert read(record(sha512=digest.upper(), annotations=[at(0, sample_count=99)])) == Y.tolist()
    with pytest.raises(DiffuraError, match="does not match the checksum"):
        read(record(DATA[::-1], sha512=digest))


@pytest.mark.parametrize("kind", ["i8", "u8", "i16_le", "u16_be", "i32_be", "u32_le"])
def test_integers_have_their_full_scale_at_one_and_keep_every_bit(record, kind):
    bits = int(kind[1:].split("_")[0])
    half = 2 ** (bits - 1)
    parts = np.tile([-half, half - 1], N) + half * (kind[0] == "u")
    data = parts.astype(f"{'>' if 'be' in kind else '<'}{kind[0]}{bits // 8}").tobytes()
    assert read(record(data, datatype=f"c{kind}")) == [complex(-1, 1 - 1 / half)] * N


def test_an_archive_of_several_recordings_needs_a_name(record, tmp_path):
    record(name="one"), record((2 * Y).tobytes(), name="two")
    files = sorted(tmp_path.iterdir())
    with tarfile.open(tmp_path / "both.sigmf", "w") as tar:
        for file in files:
            tar.add(file, f"{file.stem}/{file.name}")
    with pytest.raises(DiffuraError, match=r"one, two; name one"):
        read(tmp_path / "both.sigmf")
    assert read(f"{tmp_path}/both.sigmf:one") == Y.tolist()
    assert read(f"{tmp_path}/both.sigmf:two") == (2 * Y).tolist()


def test_a_collection_has_a_recording_for_each_antenna(record, tmp_path):
    record(name="left"), record((2 * Y).tobytes(), name="right")
    streams = [{"name": "right", "hash": ""}, {"name": "left", "hash": ""}]
    path = tmp_path / "array.sigmf-collection"
    path.write_text(json.dumps({"collection": core(streams=streams)}))
    assert np.array_equal(read_signal(path, N, 2).reshape(-1, 2), Y[:, None] * [2, 1])


def test_what_is_wrong_with_a_recording_is_named(record):
    for fields, cause in [
        ({"annotations": [at(15, sample_count=9)]}, "truncated"),
        ({"captures": [at(0), at(30)]}, "truncated"),
        ({"captures": [at("0")]}, "core:sample_start must be a whole number"),
        ({"datatype": "cf16_le"}, "core:datatype"),
    ]:
        with pytest.raises(DiffuraError, match=cause):
            read(record(**fields))
    with pytest.warns(DiffuraWarning, match="extension packed"):
        read(record(extensions=[{"name": "packed", "version": "1", "optional": False}]))
    meta = record(metadata_only=True)
    meta.with_suffix(".sigmf-data").unlink()
    with pytest.raises(DiffuraError, match="metadata only"):
        read(meta)
    meta.write_text('{"global":\n{,}}')
    with pytest.raises(DiffuraError, match="line 2"):
        read(meta)
