"""What an override may hold."""

import pytest

from diffura.configuration import Setup
from diffura.configuration.words import mended, value_of
from diffura.errors import DiffuraError
from diffura.flags import read_command


@pytest.mark.parametrize(
    ("key", "text"),
    [
        ("plot.title", "Tanner, 4 antennas"),
        ("plot.title", "[draft] a, b"),
        ("channel.path", "site 1, north.npy"),
        ("codebook.path", "a,b.mat:A"),
        ("+scheme.parity_check", "h,1.alist"),
    ],
)
def test_a_comma_in_a_path_or_a_title_is_text(key, text):
    assert value_of(key.lstrip("+"), [mended(f"{key}={text}")]) == text


def test_in_a_sweep_commas_part_files_unless_the_whole_is_one(tmp_path):
    word = f"channel.path={tmp_path}/a,b"
    assert mended(word, sweep=True) == word
    (tmp_path / "a,b").touch()
    assert value_of("channel.path", [mended(word, sweep=True)]) == f"{tmp_path}/a,b"


@pytest.mark.parametrize(
    ("word", "message"),
    [
        ("users=range(1,1000000000)", "more than 10000 values"),
        ("users=shuffle(range(1,1000000000))", "more than 10000 values"),
        ("ebn0_db=range(0,1,1e-9)", "more than 10000 values"),
        ("ebn0_db=range(0,1,0.0)", "more than 10000 values"),
        ("ebn0_db=range(0,inf)", "more than 10000 values"),
        ("ebn0_db=interval(0,1)", "is a sweep"),
        pytest.param("users=" + "[" * 400 + "1" + "]" * 400, "nested more than", id="list"),
        pytest.param("+a" + ".a" * 400 + "=1", "nested more than", id="key"),
        pytest.param("users=" + "1," * 10**5, "more than 100000 characters", id="long"),
        ("snr=3", "did you mean 'ebn0_db'"),
        ("channel.SNR_dB=3", "did you mean 'ebn0_db'"),
    ],
)
def test_a_bad_override_is_refused(word, message):
    with pytest.raises(DiffuraError, match=message):
        Setup.from_words([word])


def test_an_oversize_sweep_is_refused():
    with pytest.raises(DiffuraError, match="has 40000 jobs"):
        read_command(["-m", "seed=range(0,200)", "users=range(1,201)"])


def test_a_config_that_is_nested_too_deep_is_refused(tmp_path):
    (tmp_path / "experiment").mkdir()
    (tmp_path / "experiment/deep.yaml").write_text("users: " + "[" * 400 + "]" * 400)
    with pytest.raises(DiffuraError, match="nested too deep"):
        Setup.from_words(["experiment=deep"], [tmp_path])
