import csv
import gc
import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import diffura

ROOT = Path(__file__).resolve().parent.parent
ALOHA = ROOT / "examples" / "aloha"
sys.path.insert(0, str(ALOHA))
torch.set_num_threads(1)  # pytest-xdist runs one process a core


def pytest_collection_finish():
    """Otherwise each full collection walks through all the objects of torch and Lightning."""
    gc.freeze()
    gc.set_threshold(20_000)


class Aloha:
    """The example scheme, which is quick enough to test the framework with."""

    config_dir = ALOHA / "conf"

    def build(self, *words):
        return diffura.build("scheme=aloha", *words, config_dir=self.config_dir)

    def run(self, out, *words):
        quiet = ("scheme=aloha", "workers=1", "progress=false", f"out={out}")
        return diffura.run(*quiet, *words, config_dir=self.config_dir)

    def start(self, *words, **options):
        """The command line, in a process of its own."""
        command = [sys.executable, str(ROOT / "train" / "run.py"), "--config-dir"]
        return subprocess.Popen(
            [*command, str(self.config_dir), "scheme=aloha", "progress=false", *words],
            env=os.environ | {"PYTHONPATH": f"{ALOHA}{os.pathsep}{ROOT}", "OMP_NUM_THREADS": "1"},
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
            **options,
        )


@pytest.fixture
def aloha():
    return Aloha()


@pytest.fixture
def read_rows():
    def read(path):
        with Path(path).open(newline="", encoding="utf-8") as file:
            return list(csv.DictReader(file))

    return read


@pytest.fixture
def no_plots(monkeypatch):
    """Skips the rendering of figures, for tests that are about something else."""
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *args, **kwargs: None)
