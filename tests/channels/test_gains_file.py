import numpy as np
import pandas as pd
import pytest
import scipy.io
import torch

import diffura
from diffura.channels import FileChannel
from diffura.errors import DiffuraError, DiffuraWarning
from diffura.seeding import complex_normal, generator

GAINS = 1e-6 * complex_normal((100, 3), generator(0)).numpy()


def rows_seen(link, stream):
    gains = link.simulate(10, range(40), stream=stream).gains
    assert all(len(frame[:, 0].abs().unique()) == len(frame) for frame in gains)
    return set(gains[..., 0].flatten().tolist())


@pytest.mark.parametrize("shuffle", [True, False])
def test_streams_get_disjoint_rows_of_unit_power(tmp_path, shuffle):
    np.save(tmp_path / "h.npy", np.concatenate([GAINS, GAINS[:30], 0 * GAINS[:5]]))
    words = ("scheme=tanner", "users=10", "channel=file", f"channel.path={tmp_path / 'h.npy'}")
    link = diffura.build(*words, f"channel.shuffle={shuffle}")
    train, validate, evaluate = (rows_seen(link, s) for s in ("train", "validate", "evaluate"))
    assert [len(train), len(validate), len(evaluate)] == [60, 20, 20]
    assert len(train | validate | evaluate) == 100
    assert rows_seen(link, "tune") <= train
    expected = GAINS[:, 0] / np.sqrt(np.mean(np.abs(GAINS) ** 2))
    assert sorted(map(abs, train | validate | evaluate)) == pytest.approx(sorted(abs(expected)))
    assert (sorted(map(abs, evaluate)) == pytest.approx(sorted(abs(expected[80:])))) != shuffle
    assert link.antennas == 3
    assert diffura.build(*words, "channel.antennas=2").antennas == 2


def test_formats_give_the_same_gains(tmp_path):
    np.save(tmp_path / "h.npy", GAINS)
    scipy.io.savemat(tmp_path / "h.mat", {"H": GAINS, "positions": np.ones((100, 2)), "site": "a"})
    cells = [",".join(f"{z.real:.9g}{z.imag:+.9g}i" for z in row) for row in GAINS]
    (tmp_path / "h.csv").write_text("\n".join(cells))
    first, *others = (
        FileChannel(path=tmp_path / f"h.{end}").gains for end in ("npy", "mat", "csv")
    )
    assert all(torch.allclose(first, other) for other in others)


@pytest.mark.parametrize(
    ("array", "antennas", "message"),
    [
        (np.stack([abs(GAINS), np.angle(GAINS)], -1), None, "magnitudes"),
        (GAINS.reshape(1, 1, 3, 50, 1, 2, 1), None, r"Sionna.*antennas,realisations,paths\]"),
        (GAINS[:40], None, "10 users need 50"),
        (abs(GAINS), None, "complex"),
        (GAINS.reshape(10, 10, 3), None, r"\[realisations, antennas\]"),
        (0 * GAINS, None, "only zeros"),
        (GAINS, 4, "holds 3 antennas"),
    ],
)
def test_unusable_gains_are_refused(tmp_path, array, antennas, message):
    np.save(tmp_path / "h.npy", array)
    with pytest.raises(DiffuraError, match=message):
        FileChannel(antennas, path=tmp_path / "h.npy").draw_gains(10, generator(0))


@pytest.mark.usefixtures("no_plots")
def test_weights_bring_their_file_of_gains(tmp_path):
    np.save(tmp_path / "h.npy", GAINS)
    words = "scheme=tanner channel=file users=3 task=train train.steps=1 train.frames=1 workers=1"
    path, short = f"channel.path={tmp_path / 'h.npy'}", "train.validation_frames=1"
    out = diffura.run(*words.split(), path, short, "progress=false", f"out={tmp_path}")
    assert diffura.build(f"weights={out / 'weights.safetensors'}", "users=3").antennas == 3


def read(tmp_path, array, **keys):
    np.save(tmp_path / "h.npy", array)
    return FileChannel(path=tmp_path / "h.npy", shuffle=False, **keys)


def assert_holds(channel, gains, revision):
    assert np.allclose(channel.gains, gains / np.sqrt(np.mean(abs(gains) ** 2)), atol=1e-5)
    assert channel.revision == revision


BY_BATCH = GAINS.reshape(10, 10, 3).transpose(0, 2, 1)  # [batch, antennas, users]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("array", "keys", "revision"),
    [
        (GAINS, {}, 0),
        (GAINS.reshape(100, 1, 3, 1, 1, 1, 1), {}, 0),
        (GAINS.reshape(1, 100, 1, 1, 3, 1, 1), {}, 0),  # a downlink
        (GAINS.T, {}, 1),
        (np.stack([GAINS.real, GAINS.imag], -1), {}, 1),
        (np.stack([GAINS.real.T, GAINS.imag.T]), {}, 1),
        (GAINS.T.reshape(1, 1, 3, 100, 1, 1, 1), {}, 1),
        (GAINS.T.reshape(1, 3, 100, 1, 1, 1), {}, 1),
        (BY_BATCH.reshape(10, 1, 3, 10, 1, 1, 1), {}, 1),
        (BY_BATCH, {"axes": ["realisations", "antennas", "realisations"]}, 1),
        (
            np.stack([GAINS + 1e-6, GAINS - 1e-6]),
            {"axes": ["paths", "realisations", "antennas"]},
            1,
        ),
    ],
)
def test_other_layouts_give_the_same_gains(tmp_path, array, keys, revision):
    assert_holds(read(tmp_path, array, **keys), GAINS, revision)


def test_one_antenna_is_not_taken_for_several(tmp_path):
    column = GAINS.reshape(-1, 1)
    for array in (column.T, column.view("f4"), column.reshape(60, 1, 1, 5, 1, 1, 1)):
        assert read(tmp_path, array).gains.shape == (300, 1)


def test_a_doubt_about_the_axes_is_told_and_can_be_settled(tmp_path):
    wide = GAINS.reshape(15, 20)
    with pytest.warns(DiffuraWarning, match=r"15 realisations at 20 antennas.*channel\.axes"):
        assert_holds(read(tmp_path, wide), wide, 0)
    assert_holds(read(tmp_path, wide, antennas=15), wide.T, 1)
    assert_holds(read(tmp_path, GAINS.reshape(6, 50), antennas=50), GAINS.reshape(6, 50), 0)
    for axes in (["antennas"], ["users", "antennas"], ["iq", "antennas"], "antennas"):
        with pytest.raises(DiffuraError, match=r"channel\.axes"):
            read(tmp_path, wide, axes=axes)


def test_path_loss_is_told_and_can_be_taken_out(tmp_path):
    lossy = GAINS * np.random.default_rng(0).lognormal(0, 3, (100, 1))
    with pytest.warns(DiffuraWarning, match="channel.normalise=true"):
        read(tmp_path, lossy)
    even = GAINS / np.linalg.norm(GAINS, axis=1, keepdims=True)
    assert_holds(read(tmp_path, lossy, normalise=True), even, 0)


@pytest.mark.parametrize(
    ("columns", "index", "revision"),
    [
        (None, False, 0),
        (None, True, 0),
        ([1, 2, 3], False, 1),
        ([-0.5, 0.0, 0.5], False, 1),
        (["a", "b", "c"], "device", 1),
    ],
)
def test_the_labels_of_a_table_are_no_gains(tmp_path, columns, index, revision):
    table = pd.DataFrame(GAINS, 7 * np.arange(100) % 100, columns)
    table.to_csv(
        tmp_path / "h.csv", index=bool(index), index_label=None if index is True else index
    )
    assert_holds(FileChannel(path=tmp_path / "h.csv", shuffle=False), GAINS, revision)


@pytest.mark.usefixtures("no_plots")
def test_a_run_says_once_how_many_antennas_it_read(tmp_path, capsys):
    np.save(tmp_path / "h.npy", GAINS.T)
    words = "scheme=tanner channel=file users=2,3 frames=1 workers=1"
    diffura.run(*words.split(), f"channel.path={tmp_path / 'h.npy'}", f"out={tmp_path}")
    assert capsys.readouterr().err.count("100 distinct realisations at 3 antennas") == 1
