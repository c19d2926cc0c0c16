"""One job at a time in a folder, whatever the file system does with locks."""

import errno
import json
import multiprocessing
import os
import shutil
from contextlib import ExitStack

import pytest

from diffura import DiffuraError
from diffura.learning import locking
from diffura.learning.locking import alone_in


@pytest.fixture(autouse=True)
def quick_beats(monkeypatch):
    monkeypatch.setattr(locking, "BEAT_SECONDS", 0.02)


def killed_in(out):
    def job():
        with alone_in(out, "train"):
            os._exit(0)

    process = multiprocessing.get_context("fork").Process(target=job)
    process.start()
    process.join()
    assert (out / ".train.lock").exists()


def assert_is_free(out):
    with alone_in(out, "train"):
        assert json.loads((out / ".train.lock").read_text())["job"]["pid"] == os.getpid()
    assert list(out.iterdir()) == []


@pytest.mark.parametrize("number", [errno.ENOLCK, errno.ENOSYS, errno.EAGAIN, 524])
def test_the_systems_locks_are_not_needed(tmp_path, monkeypatch, number):
    def refuse(*_):
        raise OSError(number, "no lock")

    monkeypatch.setattr("fcntl.flock", refuse)
    assert_is_free(tmp_path)


@pytest.mark.parametrize("node", [None, "another"])
def test_a_killed_job_leaves_the_folder_free(tmp_path, monkeypatch, node):
    killed_in(tmp_path)
    if node:
        monkeypatch.setattr("socket.gethostname", lambda: node)
    assert_is_free(tmp_path)


@pytest.mark.parametrize("node", [None, "another"])
def test_a_running_job_keeps_the_folder(tmp_path, monkeypatch, node):
    monkeypatch.setattr(locking, "SILENT_BEATS", 1000)
    with alone_in(tmp_path, "train"), ExitStack() as second:
        if node:
            monkeypatch.setattr("socket.gethostname", lambda: node)
        with pytest.raises(DiffuraError, match="another job is running task=train"):
            second.enter_context(alone_in(tmp_path, "train"))
        assert (tmp_path / ".train.lock").exists()


def test_a_copy_of_a_running_jobs_folder_is_free(tmp_path):
    with alone_in(tmp_path / "run", "train"):
        assert_is_free(shutil.copytree(tmp_path / "run", tmp_path / "copy"))


@pytest.mark.parametrize("text", ["", "4711\nnode17\n", '{"job": 3}', "[1]"])
def test_the_lock_file_of_another_version_is_no_obstacle(tmp_path, text):
    (tmp_path / ".train.lock").write_text(text)
    assert_is_free(tmp_path)
