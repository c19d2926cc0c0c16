import shlex
import shutil
import subprocess
import sys

import hydra
import pytest
import torch
import yaml
from hydra.core.global_hydra import GlobalHydra

import diffura
from diffura import cli
from diffura.configuration import Setup
from diffura.configuration.adopting import PRETRAINED_DIR
from diffura.parameters.weights import TrainedFor, Weights


@pytest.fixture
def command(monkeypatch, tmp_path, capsys, aloha):
    """Runs the command line in this process, and returns its exit status and output."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HYDRA_FULL_ERROR", "0")

    def run(line):
        arguments = ["--config-dir", str(aloha.config_dir), "workers=1", *shlex.split(line)]
        monkeypatch.setattr(sys, "argv", ["diffura", *arguments])
        try:
            cli.main()
        except SystemExit as stop:
            return stop.code, *capsys.readouterr()
        return 0, *capsys.readouterr()

    return run


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("user=3", "unknown key 'user'; did you mean 'users'?"),
        ("+receiver.colided=3", "unknown key 'receiver.colided'"),
        ("scheme=skpp", "there is no scheme=skpp; choose from aloha, ccs"),
        ("receiver=best", "there is no receiver=best for scheme=aloha; choose from paper"),
        ("scheme=skp receiver.amp=fast", "receiver.amp is a section"),
        ("experiment=null", "'experiment=null' names no experiment"),
        ("users=0", "users must be a whole number from 1 to 100000, not 0"),
        ("users=[]", "users must not be an empty list"),
        ("users=[1,", "cannot read 'users=[1,'"),
        ("ebn0_db=nan", "ebn0_db must be a finite number"),
        ("frames=1.5", "frames must be a whole number"),
        ("seed=1,2", "is a sweep; add --multirun"),
        ("skp", "'skp' is not of the form key=value"),
        ("shard=2/2", "shard=2/2 must be one of"),
        ("device=tpu:x", "device must be such as cpu"),
        ("codebook=gaussian", "scheme=aloha has no dictionary"),
        ("scheme=skp channel=rayleigh", "channel=awgn"),
        ("'weights=my weights (é).bin'", "my weights (é).bin: no such file"),
        ("task=plot", "holds no stored results"),
        ("task=train train.steps=0", "train.steps must be a whole number"),
        ("task=train frames=3 train.steps=0", "train.steps must be a whole number"),
        ("--config-name mine", "there is no mine.yaml in"),
        ("--config-path nowhere", "nowhere: no such folder of configs"),
        ("--config-nme=mine", "unrecognized arguments: --config-nme=mine"),
        ("--package scheme", "--resolve and --package need --cfg"),
        ("--cfg job --multirun", "not allowed with"),
        ("--experimental-rerun config.pickle", "would unpickle"),
        ("scheme.slot_bits=16 scheme.payload_bits=1024 users=100000", "GB of memory"),
    ],
)
def test_bad_input_gets_one_line(command, line, message):
    status, _, errors = command(f"scheme=aloha {line}")
    assert status == 2
    assert errors.count("\n") == 1
    assert message in errors


@pytest.mark.usefixtures("no_plots")
def test_a_run_makes_a_new_folder_and_nothing_else(command, tmp_path):
    assert command("scheme=aloha frames=2")[0] == 0
    assert [path.name for path in tmp_path.iterdir()] == ["outputs"]
    assert len(list(tmp_path.glob("outputs/*/results.csv"))) == 1


MINE = """
defaults: [config, {override scheme: aloha}, _self_]
seed: 7
frames: 2
out: my results
receiver: {collided: 1.5}
train: {steps: 3, words: [receiver.collided=2]}
"""


@pytest.fixture
def mine(tmp_path):
    (tmp_path / "own").mkdir()
    (tmp_path / "own" / "mine.yaml").write_text(MINE)
    return tmp_path / "own"


@pytest.mark.usefixtures("no_plots")
@pytest.mark.parametrize("flags", ["-cd own --config-name=mine", "-cp own -cn mine.yaml -m"])
def test_a_config_of_ones_own_is_run(command, mine, flags, read_rows):
    assert command(f"users=3 {flags} progress=false")[::2] == (0, "")
    (row,) = read_rows(mine.parent / "my results" / "results.csv")
    shown = [row[key] for key in ("scheme", "users", "seed", "frames", "settings")]
    assert shown == ["aloha", "3", "7", "2", "receiver.collided=1.5"]


def test_a_config_of_ones_own_from_python(aloha, mine, monkeypatch):
    shutil.copytree(aloha.config_dir, mine, dirs_exist_ok=True)
    monkeypatch.chdir(mine)
    named = {"config_dir": mine, "config_name": "mine"}
    assert diffura.build(**named).receiver.collided().item() == pytest.approx(1.5)
    overridden = diffura.build("receiver.collided=3", **named)
    assert overridden.receiver.collided().item() == pytest.approx(3)
    monkeypatch.setattr("diffura.tasks.train.draw", lambda *_: None)
    out = diffura.run("task=train", "workers=1", "train.validation_frames=1", **named)
    trained = Weights.load(out / "weights.safetensors").trained_for
    assert (out.name, trained.training["seed"]) == ("my results", 7)
    assert trained.settings["receiver"]["collided"] == 1.5  # as a word would, over train.words
    (mine / "bare.yaml").write_text("seed: 7")
    with pytest.raises(diffura.DiffuraError, match=r"start it with 'defaults: \[config"):
        diffura.build(config_dir=mine, config_name="bare")


@pytest.mark.usefixtures("no_plots")
def test_hydra_words_that_would_do_nothing_are_reported(command):
    words = "hydra/launcher=submitit_local hydra.run.dir=."
    status, _, errors = command(f"scheme=aloha frames=1 progress=false {words}")
    assert (status, errors.count("\n")) == (0, 2)
    assert "does nothing without --multirun" in errors and "out= does" in errors


@pytest.mark.usefixtures("no_plots")
@pytest.mark.parametrize(("out", "folder"), [("o", "o/seed={}"), ("o/${seed}", "o/{}")])
def test_each_training_of_a_sweep_keeps_its_weights(command, tmp_path, out, folder):
    words = "task=train train.steps=1 train.validation_frames=1 hydra.sweep.dir=jobs"
    assert command(f"scheme=aloha {words} seed=0,1 out={out} --multirun")[0] == 0
    for seed in (0, 1):
        weights = Weights.load(tmp_path / folder.format(seed) / "weights.safetensors")
        assert weights.trained_for.training["seed"] == seed


@pytest.mark.usefixtures("no_plots")
def test_weights_bring_their_scheme_s_keys_to_the_command(command, tmp_path, read_rows):
    weights = f"weights={PRETRAINED_DIR / 'tanner.safetensors'} receiver.order=2"
    shown = yaml.safe_load(command(f"{weights} --cfg job --package receiver")[1])
    assert (shown["order"], shown["per_test"]) == (2, True)
    words = "weights=w.safetensors receiver.collided=2 frames=1 out=o"
    stored = TrainedFor({"scheme": "aloha", "channel": "awgn"}, {}, [5], [6.0], {})
    Weights({}, stored).save(tmp_path / "w.safetensors")
    assert command(words)[0] == 0
    (row,) = read_rows(tmp_path / "o" / "results.csv")
    assert row["settings"] == "weights='w.safetensors' receiver.collided=2"


def test_help_needs_no_torch():
    script = (
        "import sys, diffura.cli as c; sys.argv[1:] = ['--help']; c.main(); print(*sys.modules)"
    )
    shown = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    assert "diffura scheme=skp\n" in shown.stdout
    assert "torch" not in shown.stdout.split()


@pytest.mark.parametrize("example", [line for line in cli.EXAMPLES if "weights=" not in line])
def test_the_examples_in_the_help_compose(example):
    assert Setup.from_words(example.split()).curves()


def test_shards_run_as_submitit_jobs(aloha, tmp_path, read_rows):
    launcher = ("--multirun", "hydra/launcher=submitit_local", "workers=1")
    process = aloha.start("shard=0/2,1/2", f"out={tmp_path / 'jobs'}", *launcher, cwd=tmp_path)
    (whole,) = read_rows(aloha.run(tmp_path / "whole") / "results.csv")
    _, errors = process.communicate(timeout=240)
    assert process.returncode == 0, errors
    (row,) = read_rows(tmp_path / "jobs" / "results.csv")
    assert row | {"seconds": ""} == whole | {"seconds": ""}


def test_build_leaves_no_global_state_and_works_inside_another_hydra_program(aloha, tmp_path):
    random_state = torch.get_rng_state()
    diffura.build("scheme=skp", "users=50")
    assert not GlobalHydra.instance().is_initialized()
    assert torch.equal(torch.get_rng_state(), random_state)
    (tmp_path / "own.yaml").write_text("answer: 42")
    with hydra.initialize_config_dir(str(tmp_path), version_base="1.3"):
        assert aloha.build("users=7").users == 7
        assert hydra.compose("own").answer == 42
