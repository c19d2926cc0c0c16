"""Results and speed on this machine's GPU against its CPU, for every scheme and receiver.

With no GPU, a stand-in device checks the results at small sizes, and there is no speed to show.
"""

import copy
import time
from collections.abc import Sequence

import torch
from torch import Tensor

from benchmarks.links import built, every_receiver, name
from benchmarks.timing import apart
from diffura.analysis.table import Row, Table
from diffura.evaluation.counting import Simulation
from diffura.evaluation.intervals import paired_difference
from diffura.evaluation.trainers import accelerator
from diffura.evaluation.workers import batched
from diffura.schemes import Link

FRAMES = 32
#: A gradient agrees if it is this close, for its length. Rounding may flip a few hard decisions.
GRADIENT_TOLERANCE = 0.05
_FLAT = 0.01  # a gradient shorter than this is mostly rounding


def _errors(link: Link, ebn0_db: float, frames: int, batch: int) -> tuple[list[float], float]:
    """Each frame's missed and false messages a user, and the wall time of a frame."""
    simulation = Simulation(link, ebn0_db)
    start = time.perf_counter()
    counts = [simulation.count(indices) for indices in batched(range(frames), batch)]
    errors = [errors / link.users for each in counts for errors in each.errors()]
    return errors, (time.perf_counter() - start) / frames


def check_decoding(words: str, device: torch.device, frames: int, timed: bool) -> Row:
    """The error rates of the default CPU path and of the device, on the same frames."""
    link, setup = built(words)
    ebn0_db, batch = setup.ebn0s_db()[0], setup.with_words(f"device={device}").config.batch_size
    results = []
    for each, size in ((link, 1), (copy.deepcopy(link).to(device), batch)):
        if timed:
            _errors(each, ebn0_db, 1, 1)  # loads or compiles kernels
        results.append(_errors(each, ebn0_db, frames, size))
    (here, cpu_seconds), (there, device_seconds) = results
    difference = paired_difference(there, here)
    # Twice the 95% interval, so that the many rows together seldom raise a false alarm.
    agrees = abs(difference.value) <= difference.high - difference.low + 0.005
    row: Row = {"link": name(words), "frames": frames}
    row |= {"CPU errors": sum(here) / frames, "device errors": sum(there) / frames}
    row |= {"one core / device": cpu_seconds / device_seconds} if timed else {}
    return row | {"agrees": "yes" if agrees else "NO"}


def _training_step(link: Link, ebn0_db: float, frames: int) -> tuple[Tensor, float]:
    """The gradient of one step of Adam, on the CPU, and the wall time of the step."""
    parameters = [parameter for parameter in link.parameters() if parameter.requires_grad]
    start = time.perf_counter()
    link.training_loss(link.simulate(ebn0_db, range(frames), stream="train")).backward()
    torch.optim.Adam(parameters, 1e-6, foreach=False).step()
    parts = [torch.zeros_like(p) if p.grad is None else p.grad for p in parameters]
    gradient = torch.cat([part.flatten() for part in parts]).cpu()
    link.zero_grad()
    return gradient, time.perf_counter() - start


def check_training(words: str, device: torch.device, timed: bool) -> Row:
    """The gradient of one training step on the CPU and on the device."""
    link, setup = built(words, training=True)
    steps = []
    for each in (copy.deepcopy(link), link.to(device)):
        steps.append([_training_step(each, setup.ebn0s_db()[0], 2) for _ in range(1 + timed)])
    here, there = (taken[0][0] for taken in steps)
    distance = float((there - here).norm() / here.norm().clamp_min(_FLAT))
    row: Row = {"link": name(words), "relative distance of the gradients": distance}
    row |= {"one core / device": steps[0][-1][1] / steps[1][-1][1]} if timed else {}
    return row | {"agrees": "yes" if distance <= GRADIENT_TOLERANCE else "NO"}


def check(links: Sequence[str], device: torch.device, frames: int, timed: bool) -> list[Table]:
    """Decoding with each of the links, and training with each `paper` receiver."""
    decoding = [check_decoding(words, device, frames, timed) for words in links]
    training = [check_training(words, device, timed) for words in links if "=paper" in words]
    return [Table(f"Decoding on {device}", decoding), Table(f"Training on {device}", training)]


def check_standin(links: Sequence[str], frames: int) -> list[Table]:
    """`check` on the stand-in, which needs a process of its own."""
    from benchmarks.standin_device import StandIn

    with StandIn() as standin:
        return check(links, standin.device, frames, timed=False)


def measure() -> list[Table]:
    """A row that does not agree makes the command fail."""
    if (device := accelerator()) and device.type != "mps":  # which has no double precision
        return check(every_receiver(small=False), device, FRAMES, timed=True)
    print("No usable GPU is here: checking the results on a stand-in device, at small sizes.")
    return apart(check_standin, every_receiver(small=True), 8)
