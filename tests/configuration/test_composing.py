import os

import hydra
import pytest

from diffura.configuration.composing import CONFIG_DIR, Configs, compose


@pytest.mark.parametrize(
    "words",
    [
        "users=[3,4] scheme=tanner receiver.threshold=[1,2] receiver.steps=2 out='a,b'",
        "scheme=tanner +tune.space.a=[1,2] tune.space.a=3 ~train.clip weights=null",
        "scheme=tanner ablate.grid={threshold:[1]} seed=${users}",
    ],
)
def test_a_remembered_composition_is_hydra_s(words):
    words = words.split()
    with hydra.initialize_config_dir(str(CONFIG_DIR), version_base="1.3"):
        expected = hydra.compose("config", words)
    for _ in range(2):
        config = compose(words)[0]
        assert config == expected
        config.frames = -1


def test_an_edited_config_is_read_again(tmp_path):
    path = tmp_path / "experiment" / "mine.yaml"
    path.parent.mkdir()
    for seed in (1, 2):
        path.write_text(f"# @package _global_\nseed: {seed}\n")
        os.utime(path, (seed, seed))
        assert compose(["experiment=mine"], Configs.at([tmp_path]))[0].seed == seed
