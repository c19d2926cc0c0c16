"""Long runs: whatever happens to a run, its resumption ends with the counts of an unbroken one."""

import json
import multiprocessing
import os
import random
import resource
import signal
import time

import pytest

from diffura.errors import DiffuraError, DiffuraWarning
from diffura.evaluation.counting import Simulation
from diffura.evaluation.store import PointLog

pytestmark = pytest.mark.usefixtures("no_plots")
RUN = ("frames=400", "batch_size=3", "ebn0_db=4")


@pytest.fixture
def counts(read_rows):
    def read(out):
        (row,) = read_rows(out / "results.csv")
        return {key: value for key, value in row.items() if key != "seconds"}

    return read


@pytest.fixture
def unbroken(aloha, tmp_path, counts):
    return counts(aloha.run(tmp_path / "unbroken", *RUN))


def lines(out):
    files = out.glob("counts/*/*.jsonl")
    return [line for file in files for line in file.read_bytes().split(b"\n")[:-1]]


def stored_frames(out):
    return sorted(index for line in lines(out) for index in json.loads(line).get("frames", []))


def forked(function, *arguments):
    process = multiprocessing.get_context("fork").Process(target=function, args=arguments)
    process.start()
    return process


def test_a_larger_budget_runs_only_the_new_frames(aloha, tmp_path, counts, unbroken):
    for frames in (100, 400, 400):
        aloha.run(tmp_path, *RUN, f"frames={frames}", f"batch_size={frames // 9}")
    assert stored_frames(tmp_path) == list(range(400))
    assert counts(tmp_path) == unbroken


def test_another_setting_is_another_point(aloha, tmp_path, read_rows):
    for word in ("receiver.collided=2", "receiver.collided=2.0", "receiver.collided=3", "seed=1"):
        aloha.run(tmp_path, "frames=2", word)
    assert len(read_rows(tmp_path / "results.csv")) == 3


def test_sigkill_at_random_moments_and_in_mid_write(aloha, tmp_path, counts, unbroken):
    out, rng = tmp_path / "killed", random.Random(0)

    def run_slowly(workers):  # so that the run cannot end before it is killed
        append = PointLog.append
        PointLog.append = lambda *arguments: (append(*arguments), time.sleep(0.02))
        aloha.run(out, *RUN, f"workers={workers}")

    for workers in (1, 2, 1):
        wanted = len(lines(out)) + rng.randint(1, 15)
        process = forked(run_slowly, workers)
        while process.is_alive() and len(lines(out)) < wanted:
            time.sleep(0.001)
        process.kill()
        process.join()
        newest = max(out.glob("counts/*/*.jsonl"), key=lambda path: path.stat().st_mtime_ns)
        os.truncate(newest, max(0, newest.stat().st_size - rng.randint(2, 60)))
    assert len(stored_frames(out)) < 400
    assert counts(aloha.run(out, *RUN)) == unbroken
    assert stored_frames(out) == list(range(400))


def test_two_shards_merge_to_the_whole(aloha, tmp_path, counts, unbroken):
    shards = [aloha.run(tmp_path / f"s{i}", *RUN, f"shard={i}/2") for i in range(2)]
    assert stored_frames(shards[1]) == list(range(1, 400, 2))
    for _ in range(2):  # merging again changes nothing
        merged = aloha.run(tmp_path / "merged", "task=plot", f"input=[{shards[0]},{shards[1]}]")
        assert counts(merged) == unbroken


def test_two_runs_at_once_on_one_folder(aloha, tmp_path, counts, unbroken):
    out = tmp_path / "shared"
    processes = [forked(aloha.run, out, *RUN, f"batch_size={size}") for size in (2, 5)]
    for process in processes:
        process.join()
    assert [process.exitcode for process in processes] == [0, 0]
    assert counts(out) == unbroken


def test_a_full_disk_loses_no_stored_batch(aloha, tmp_path, counts, unbroken):
    out = tmp_path / "full"

    def run_until_full():
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (4000, 4000))
        with pytest.raises(OSError, match="counts"):
            aloha.run(out, *RUN)

    process = forked(run_until_full)
    process.join()
    assert process.exitcode == 0
    assert 0 < int(counts(out)["frames"]) == len(stored_frames(out)) < 400
    assert counts(aloha.run(out, *RUN)) == unbroken


def test_ctrl_c_keeps_the_finished_batches(aloha, tmp_path, counts, monkeypatch):
    count = Simulation.count

    def interrupted(self, indices):
        if indices[0] == 30:
            raise KeyboardInterrupt
        return count(self, indices)

    monkeypatch.setattr(Simulation, "count", interrupted)
    with pytest.raises(KeyboardInterrupt):
        aloha.run(tmp_path, *RUN)
    assert (counts(tmp_path)["frames"], counts(tmp_path)["stopped"]) == ("30", "interrupted")


def test_a_damaged_line_is_named_and_run_again(aloha, tmp_path, counts, unbroken):
    (file,) = aloha.run(tmp_path, *RUN).glob("counts/*/*.jsonl")
    file.write_bytes(file.read_bytes().replace(b'"frames":[3,4,5]', b'"frames":[3,4]'))
    with pytest.warns(DiffuraWarning, match="line 2 is damaged"):
        assert counts(aloha.run(tmp_path, *RUN)) == unbroken


def test_a_later_format_is_refused(aloha, tmp_path):
    (file,) = aloha.run(tmp_path, "frames=2").glob("counts/*/point.json")
    file.write_text(file.read_text().replace('"version": 1', '"version": 2'))
    with pytest.raises(DiffuraError, match="format version 2"):
        aloha.run(tmp_path, "task=plot")
