"""Windows, macOS, Slurm and other versions of torch, as far as Linux can play them."""

import enum
import importlib
import multiprocessing
import signal
import sys
import threading
from types import ModuleType

import pytest
import torch

from diffura.errors import DiffuraError, DiffuraWarning
from diffura.evaluation import evaluate, workers
from diffura.evaluation.trainers import trainer_options
from diffura.learning.signals import Signals

SCRIPT = """
import multiprocessing, torch

assert multiprocessing.current_process().name == "MainProcess", "a worker runs the script"

class MuteInWorkers(torch.nn.Module):
    def forward(self, y, n0):
        return y * (multiprocessing.parent_process() is None), n0
"""


def test_spawned_workers_get_a_scripts_classes_and_do_not_run_it(aloha, tmp_path, monkeypatch):
    main = ModuleType("__main__")
    main.__file__ = str(tmp_path / "study.py")
    (tmp_path / "study.py").write_text(SCRIPT)
    exec(SCRIPT, vars(main))
    monkeypatch.setitem(sys.modules, "__main__", main)
    monkeypatch.setattr(workers, "_context", lambda: multiprocessing.get_context("spawn"))
    link = aloha.build()
    link.receiver.front_end = main.MuteInWorkers()
    assert [evaluate(link, 30, 2, workers=count).missed for count in (1, 2)] == [0, 10]
    assert sys.modules["__main__"] is main


def test_hooks_are_seen_unless_workers_are_asked_for(aloha, monkeypatch):
    monkeypatch.setattr(workers, "cores", lambda: 2)
    link, seen = aloha.build(), []
    link.receiver.register_forward_hook(lambda *_: seen.append(1))
    here = evaluate(link, 6, 4).missed
    assert len(seen) == 4
    assert (evaluate(link, 6, 4, workers=2).missed, len(seen)) == (here, 4)


def test_a_link_that_cannot_be_sent_is_decoded_by_the_caller(aloha):
    link = aloha.build()
    link.receiver.guard = threading.Lock()
    with pytest.warns(DiffuraWarning, match="cannot be sent to workers"):
        assert evaluate(link, 6, 4, workers=2).frames == 4


def test_windows_gets_at_most_61_workers(monkeypatch):
    monkeypatch.setattr(workers, "cores", lambda: 128)
    with monkeypatch.context() as windows, pytest.warns(DiffuraWarning, match="allows 61"):
        windows.setattr(sys, "platform", "win32")
        counts = [workers.Workers(count).count for count in (None, 62, 8)]
    assert counts == [61, 61, 8]


def test_the_signals_of_windows(monkeypatch):
    members = {"CTRL_C_EVENT": 0, "SIGINT": 2, "SIGTERM": 15}
    monkeypatch.setattr(signal, "Signals", enum.IntEnum("Signals", members))
    for name in ("SIGHUP", "SIGUSR1", "SIGUSR2"):
        monkeypatch.delattr(signal, name)
    with pytest.raises(KeyboardInterrupt), Signals():
        signal.raise_signal(signal.SIGTERM)


def test_the_benchmarks_import_without_the_resource_module(monkeypatch):
    monkeypatch.setitem(sys.modules, "resource", None)
    spec = importlib.util.find_spec("benchmarks.timing")
    spec.loader.exec_module(timing := importlib.util.module_from_spec(spec))
    assert callable(timing.apart)


@pytest.mark.usefixtures("no_plots")
def test_slurm_does_not_bring_another_programs_checkpoint(aloha, tmp_path, monkeypatch):
    monkeypatch.setenv("SLURM_NTASKS", "1")
    monkeypatch.setenv("SLURM_JOB_NAME", "sweep")
    monkeypatch.chdir(tmp_path)
    (tmp_path / "hpc_ckpt_1.ckpt").write_text("another program's")
    assert evaluate(aloha.build(), 6, 2, workers=1).frames == 2
    aloha.run(tmp_path, "task=train", "train.steps=1", "train.validation_frames=1")
    assert (tmp_path / "weights.safetensors").exists()


@pytest.mark.parametrize(
    ("device", "message"), [("mps", "no double precision"), ("xpu", "Lightning does not run")]
)
def test_a_device_that_cannot_work_is_refused(monkeypatch, device, message):
    monkeypatch.setattr(torch.accelerator, "current_accelerator", lambda: torch.device(device))
    monkeypatch.setattr(torch.accelerator, "device_count", lambda: 1)
    with pytest.raises(DiffuraError, match=message):
        trainer_options(device)


def test_torch_2_6_without_an_accelerator(monkeypatch):
    def none():
        raise RuntimeError("no accelerator is available")

    monkeypatch.setattr(torch.accelerator, "current_accelerator", none)
    with pytest.raises(DiffuraError, match="device=cuda is not available"):
        trainer_options("cuda")
