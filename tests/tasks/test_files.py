"""task=transmit, a channel that knows nothing of diffura, and task=decode."""

import runpy
from pathlib import Path

import numpy as np
import pytest

import diffura
from diffura.errors import DiffuraError, DiffuraWarning

example = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "channel.py"))
channel, propagate = example["main"], example["propagate"]

#: Small links, and the channel that each expects.
SCHEMES = {
    "skp": ("receiver.steps=60 receiver.cancellation.patience=6", ""),
    "odma_polar": ("scheme.message_bits=40 scheme.channel_uses=2500", ""),
    "odma": ("scheme.message_bits=40 scheme.channel_uses=900 scheme.design_users=4", ""),
    "tanner": ("", "--antennas 4 --fading"),
    "cw_gabor": ("scheme.symbol_bits=8 scheme.length=101", ""),
    "cs_ldpc": (
        "scheme.preamble_bits=9 scheme.preamble_length=32 scheme.channel_uses=300 "
        "channel.antennas=8",
        "--antennas 8 --fading",
    ),
    "ccs": (
        "scheme.allocation=[9,3,3,0] scheme.slot_length=32 channel.antennas=8",
        "--antennas 8 --fading",
    ),
}
FORMATS = ["y.npy", "y.npz", "y.mat", "y73.mat --matlab-73", "y.sigmf-meta"]


def words_of(scheme):
    return [f"scheme={scheme}", *SCHEMES[scheme][0].split()]


def send(folder, scheme, count, *words):
    width = diffura.build(*words_of(scheme)).message_bits
    bits = np.random.default_rng(0).integers(2, size=(count, width))
    messages = [f"0x{int(''.join(map(str, word)), 2):0{-(-width // 4)}x}" for word in bits]
    (folder / "messages.txt").write_text("\n".join(messages))
    source = f"input={folder}/messages.txt"
    sender = [word for word in words_of(scheme) if word.startswith("scheme")]
    diffura.run(*sender, "task=transmit", source, f"out={folder}", *words)
    return messages


def receive(folder, scheme, target, *words, scale="3e-7"):
    name, *flags = target.split()
    flags += ["--ebn0-db", "20", f"--scale={scale}", *SCHEMES[scheme][1].split()]
    channel([f"{folder}/waveform.npy", f"{folder}/{name}", *flags])
    diffura.run(*words_of(scheme), "task=decode", f"input={folder}/{name}", f"out={folder}", *words)
    return [line for line in (folder / "decoded.txt").read_text().splitlines() if line[0] != "#"]


@pytest.mark.filterwarnings("error::diffura.errors.DiffuraWarning")
@pytest.mark.parametrize("scheme", SCHEMES)
def test_messages_come_back_from_every_format_with_nothing_known(tmp_path, scheme):
    messages = send(tmp_path, scheme, 3)
    for target in FORMATS:
        assert receive(tmp_path, scheme, target) == sorted(messages), target
    levels = np.load(tmp_path / "decoded.npz")
    assert levels["users"].tolist() == [3]
    assert levels["ebn0_db"] == pytest.approx(20, abs=2.5)  # three users' fading is in it


@pytest.mark.parametrize(
    "known", ["users=4", "ebn0_db=20", "users=4 ebn0_db=20", "users=4 ebn0_db=20 task.gain=1e200"]
)
def test_several_frames_with_some_levels_given(tmp_path, known):
    messages = send(tmp_path, "tanner", 8, "users=4")
    listed = receive(tmp_path, "tanner", "y.npy", *known.split(), scale="1e200")
    assert listed == sorted(messages[:4]) + sorted(messages[4:])
    decoded = np.load(tmp_path / "decoded.npz")
    assert decoded["frame"].tolist() == [0] * 4 + [1] * 4
    assert abs(decoded["gain"]) == pytest.approx(1e200, rel=0.4)


@pytest.mark.parametrize(
    ("scheme", "scale"), [("skp", "2j"), ("cw_gabor", "-3+2j"), ("odma_polar", "-3+2j")]
)
def test_an_unknown_phase_is_found_without_fading(tmp_path, scheme, scale):
    messages = send(tmp_path, scheme, 6)
    assert receive(tmp_path, scheme, "y.npy", scale=scale) == sorted(messages)
    assert np.load(tmp_path / "decoded.npz")["gain"] == pytest.approx(complex(scale), rel=0.05)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_noise_and_silence_hold_no_messages(tmp_path, scheme):
    link = diffura.build(*words_of(scheme))
    y = np.random.default_rng(0).standard_normal((2, link.channel_uses, link.antennas, 2))
    np.save(
        tmp_path / "y.npy", (y.view(complex)[..., 0] * [[[1]], [[0]]]).reshape(-1, link.antennas)
    )
    with pytest.warns(DiffuraWarning, match="unless it is noise"):
        diffura.run(*words_of(scheme), "task=decode", f"input={tmp_path}/y.npy", f"out={tmp_path}")
    assert len(np.load(tmp_path / "decoded.npz")["bits"]) == 0


def test_a_load_that_changes_the_encoder_is_warned_of(tmp_path):
    with pytest.warns(DiffuraWarning, match="users=130"):
        send(tmp_path, "skp", 130)


@pytest.mark.parametrize(
    ("task", "name"), [("transmit", "waveform.npy"), ("decode", "decoded.npz")]
)
def test_an_output_never_replaces_the_input(tmp_path, task, name):
    (tmp_path / name).write_bytes(b"mine")
    with pytest.raises(DiffuraError, match="would be overwritten"):
        diffura.run("scheme=tanner", f"task={task}", f"input={tmp_path / name}", f"out={tmp_path}")
    assert (tmp_path / name).read_bytes() == b"mine"


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("task=decode input=null", "needs input=FILE"),
        ("task=transmit users=2", "whole frames of users=2"),
        ("task=transmit task.format=wav", "task.format"),
        ("task=decode users=[1,2]", "one user count"),
        ("task=decode ebn0_db=[1,2]", "one ebn0_db"),
        ("task=decode task.gain=0", "task.gain"),
        ("task=decode levels=null", "give users= and ebn0_db="),
        ("task=decode scheme=cw_gabor_sourced", "unsourced"),
    ],
)
def test_bad_requests_name_the_cause(tmp_path, words, cause):
    np.save(tmp_path / "bits.npy", np.ones((3, 70)))
    with pytest.raises(DiffuraError, match=cause):
        diffura.run(
            "scheme=tanner", f"input={tmp_path}/bits.npy", f"out={tmp_path}", *words.split()
        )


def capture(folder, scheme, count, before, after, *words):
    """Send `count` messages, save them amid noise, and return them and their decoding."""
    messages = send(folder, scheme, count, *words)
    link = diffura.build(*words_of(scheme))
    x = np.load(folder / "waveform.npy")
    y = propagate(x, 20, link.antennas, link.channel.fading, 0).reshape(-1, link.antennas)
    noise = np.random.default_rng(1).normal(0, 0.005**0.5, (before + after, link.antennas, 2))
    np.vstack([noise[:before] @ [1, 1j], y, noise[before:] @ [1, 1j]]).astype("c8").tofile(
        folder / "y.cfile"
    )

    def decode(*words):
        source = f"input={folder}/y.cfile"
        diffura.run(*words_of(scheme), "task=decode", source, f"out={folder}", *words)
        lines = (folder / "decoded.txt").read_text().splitlines()
        return sorted(line for line in lines if line[0] != "#"), np.load(folder / "decoded.npz")

    return sorted(messages), decode


@pytest.mark.filterwarnings("error::diffura.errors.DiffuraWarning")
@pytest.mark.parametrize("scheme", SCHEMES)
def test_the_start_of_a_frame_is_found(tmp_path, scheme):
    messages, decode = capture(tmp_path, scheme, 4, 37, 9)
    listed, arrays = decode()
    assert listed == messages
    assert arrays["start"].tolist() == [37]


@pytest.mark.filterwarnings("error::diffura.errors.DiffuraWarning")
def test_frames_are_found_after_long_noise_in_a_capture_of_whole_frames(tmp_path):
    messages, decode = capture(tmp_path, "tanner", 40, 2840 + 1000, 1840, "users=20")
    listed, arrays = decode()
    assert listed == messages
    assert arrays["start"].tolist() == [1000, 3840, 6680]
    assert "# frame 0 at sample 1000: 0 messages" in (tmp_path / "decoded.txt").read_text()
    listed, arrays = decode("task.start=6680", "task.samples=2840")
    assert len(listed) == 20
    assert arrays["start"].tolist() == [6680]


@pytest.mark.parametrize(
    ("scheme", "known"),
    [("tanner", ""), ("cw_gabor", ""), *((s, "users=4 ebn0_db=20 task.gain=1") for s in SCHEMES)],
)
def test_a_wrong_start_is_warned_of(tmp_path, scheme, known):
    _, decode = capture(tmp_path, scheme, 4, 37, 9)
    with pytest.warns(DiffuraWarning, match="do not explain the signal"):
        decode("task.start=7", *known.split())


def test_words_explain_a_multipath_signal_only_from_its_start(tmp_path):
    words = [*words_of("cw_gabor"), "channel=multipath", "channel.antennas=4", "users=2"]
    y = diffura.build(*words).simulate(20, range(2)).y.flatten(0, 1).detach()
    np.save(tmp_path / "y.npy", y)
    words += ["ebn0_db=20", "task=decode", f"input={tmp_path}/y.npy", f"out={tmp_path}"]
    diffura.run(*words)
    assert np.load(tmp_path / "decoded.npz")["explained"].min() > 0.95
    with pytest.warns(DiffuraWarning, match="do not explain the signal"):
        diffura.run(*words, "task.start=40")
