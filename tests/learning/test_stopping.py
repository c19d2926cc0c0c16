"""A run that is stopped loses no whole step, and goes on exactly."""

import shutil
import signal
from contextlib import nullcontext

import pytest
from aloha import AlohaLink

from diffura import DiffuraError
from diffura.evaluation.workers import Workers
from diffura.io.tensors import read_tree
from diffura.learning import fitting

pytestmark = pytest.mark.usefixtures("no_plots")
SHORT = ("task=train", "train.steps=8", "train.validate_every=4", "train.validation_frames=4")
FILES = ("weights.safetensors", "log.csv")
_unbroken = {}


def contents(out):
    checkpoint = read_tree(out / "last.ckpt")
    state = repr([checkpoint["optimizer_states"], checkpoint["weights"]])
    return [state, *((out / name).read_bytes() for name in FILES)]


@pytest.fixture
def unbroken(aloha, tmp_path):
    if not _unbroken:
        _unbroken["files"] = contents(aloha.run(tmp_path / "unbroken", *SHORT))
    return _unbroken["files"]


@pytest.fixture
def at_call(monkeypatch):
    """Runs an action just before the n-th call of a method, and gives the list of calls."""

    def patch(owner, name, number, action):
        method, calls = getattr(owner, name), []

        def counted(*arguments):
            calls.append(arguments)
            if len(calls) == number:
                action()
            return method(*arguments)

        monkeypatch.setattr(owner, name, counted)
        return calls

    return patch


def sending(number):
    return lambda: signal.raise_signal(number)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGUSR1])
def test_a_signal_saves_the_last_whole_step(aloha, tmp_path, unbroken, at_call, number):
    if signal.getsignal(number) == signal.SIG_IGN:
        pytest.skip("the tests were started with this signal ignored")
    handler = signal.getsignal(number)
    calls = at_call(AlohaLink, "loss", 7, sending(number))
    with pytest.raises(KeyboardInterrupt, match="step 6 is saved"):
        aloha.run(tmp_path, *SHORT)
    assert signal.getsignal(number) == handler
    aloha.run(tmp_path, *SHORT)
    assert len(calls) == 8 + 1
    assert len({frames.seeds for _, frames in calls}) == 8  # fresh frames every step
    assert contents(tmp_path) == unbroken
    with pytest.raises(DiffuraError, match="other settings"):
        aloha.run(tmp_path, *SHORT, "users=7")


@pytest.mark.parametrize("step", [4, 8])
def test_a_validation_that_was_cut_short_is_repeated(aloha, tmp_path, unbroken, at_call, step):
    at_call(Workers, "tally", 1 + step // 4, sending(signal.SIGTERM))
    with pytest.raises(KeyboardInterrupt, match=f"step {step} is saved"):
        aloha.run(tmp_path, *SHORT)
    assert contents(aloha.run(tmp_path, *SHORT)) == unbroken


def test_a_step_that_is_half_applied_is_not_saved(aloha, tmp_path, unbroken, at_call):
    at_call(fitting.Monitor, "_log", 1 + 6, lambda: 1 / 0)  # Adam has moved the constants by then
    with pytest.raises(ZeroDivisionError):
        aloha.run(tmp_path, *SHORT)
    assert read_tree(tmp_path / "last.ckpt")["global_step"] == 5
    assert contents(aloha.run(tmp_path, *SHORT)) == unbroken


@pytest.mark.parametrize(("seconds", "step"), [(0, 6), (1e6, 4)])
def test_a_killed_run_keeps_what_the_clock_saved(aloha, tmp_path, unbroken, at_call, seconds, step):
    out, killed = tmp_path / "run", tmp_path / "killed"
    at_call(AlohaLink, "loss", 7, lambda: shutil.copytree(out, killed))
    aloha.run(out, *SHORT, f"train.save_seconds={seconds}")
    assert read_tree(killed / "last.ckpt")["global_step"] == step
    resumed = contents(aloha.run(killed, *SHORT))
    assert (resumed[0], resumed[2]) == (unbroken[0], unbroken[2])


def test_an_ablation_goes_on_inside_its_training(aloha, tmp_path, unbroken, at_call):
    words = (*SHORT, "task=ablate", "ablate.groups=null", "ablate.tuning_frames=1", "frames=2")
    calls = at_call(AlohaLink, "loss", 7, sending(signal.SIGTERM))
    with pytest.raises(KeyboardInterrupt, match="step 6 is saved"):
        aloha.run(tmp_path, *words)
    aloha.run(tmp_path, *words)
    assert len(calls) == 8 + 1
    assert contents(tmp_path / "learned" / "all") == unbroken


@pytest.mark.parametrize("other", ["seed=0", "seed=1"])
def test_a_second_job_in_the_folder_is_refused(aloha, tmp_path, unbroken, at_call, other):
    def second_job():
        with pytest.raises(DiffuraError, match="another job is running task=train"):
            aloha.run(tmp_path, *SHORT, other)

    calls = at_call(Workers, "tally", 1, second_job)  # before the first has written anything
    assert contents(aloha.run(tmp_path, *SHORT)) == unbroken
    assert calls


def test_without_locks_the_first_job_to_write_keeps_the_folder(
    aloha, tmp_path, unbroken, at_call, monkeypatch
):
    monkeypatch.setattr(fitting, "alone_in", lambda *_: nullcontext())
    at_call(Workers, "tally", 1, lambda: aloha.run(tmp_path, *SHORT))
    with pytest.raises(DiffuraError, match="other settings"):
        aloha.run(tmp_path, *SHORT, "seed=1")
    assert contents(tmp_path) == unbroken
