import numpy as np
import pytest
import scipy.io
import torch

import diffura
from diffura.channels import FileChannel
from diffura.errors import DiffuraError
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
        (GAINS.T, None, "transpose"),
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
