"""Settings that follow from the channel, the load or the device."""

import pytest
from scipy import stats

from diffura.configuration import Setup, adopting
from diffura.parameters import learnables
from diffura.parameters.weights import Weights

pytestmark = pytest.mark.usefixtures("no_plots")
TRAIN = ("task=train", "train.steps=1", "train.validation_frames=1", "train.parameters=all")


@pytest.fixture
def setup(aloha):
    return lambda *words: Setup.from_words(["scheme=aloha", *words], [aloha.config_dir])


@pytest.mark.parametrize(
    ("word", "steps", "front_end"),
    [("seed=0", 3, False), ("traffic=poisson", 7, False), ("channel.adc_bits=3", 7, True)],
)
def test_training_adapts_beyond_the_papers(setup, word, steps, front_end):
    words = "train.words=['train.steps=3','train.parameters=[occupied]']"
    adapted = setup(word, words, "++train.adapt_words.default=['train.steps=7']").for_training()
    assert adapted.config.train.steps == steps
    assert adapted.plain("train.parameters") == ["occupied"] + ["front_end.*"] * front_end
    assert ("front_end" in adapted.link_settings()["receiver"]) == front_end


@pytest.mark.filterwarnings("ignore::diffura.errors.DiffuraWarning")
def test_weights_for_another_channel_bring_their_receiver(aloha, tmp_path, monkeypatch):
    file = aloha.run(tmp_path, *TRAIN, "channel=impulsive") / "weights.safetensors"
    assert "receiver.front_end.curve" in Weights.load(file).values
    monkeypatch.setattr(adopting, "PRETRAINED_DIR", tmp_path)
    by_channel = "+receiver.pretrained={impulsive:weights,default:null}"
    for words in ([f"weights={file}"], [by_channel, "channel=impulsive"]):
        assert "receiver.front_end.curve" in learnables(aloha.build(*words))
    assert aloha.build(by_channel).receiver.front_end is None


def test_a_receiver_has_room_for_a_poisson_load(aloha):
    link = aloha.build("traffic=poisson", "users=20")
    assert (link.users, link.poisson) == (20, True)
    assert (
        stats.poisson.sf(link.receiver.users, 20)
        <= 0.01
        < stats.poisson.sf(link.receiver.users - 1, 20)
    )


def test_a_value_by_device_and_the_antennas_of_a_file(setup):
    word = "batch_size=${by_device:1,64}"
    assert [setup(word, f"device={name}").config.batch_size for name in ("cpu", "cuda:1")] == [
        1,
        64,
    ]
    file = ("scheme=tanner", "channel=file", "channel.path=gains.npy")
    assert setup(*file).config.channel.antennas is None
    assert setup(*file, "channel.antennas=2").config.channel.antennas == 2
