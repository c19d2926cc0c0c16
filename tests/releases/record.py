"""Records what this version offers and stores: `python -m tests.releases.record`.

`test_releases.py` holds every later version to each record. A record is never edited.
"""

import hashlib
import importlib
import inspect
import json
import pkgutil
import re
import sys
from functools import cache
from pathlib import Path

import numpy as np
import torch
from omegaconf import OmegaConf

import diffura
from diffura import cli, flags
from diffura.configuration import Setup, build_link
from diffura.configuration.composing import CONFIG_DIR, compose, options
from diffura.configuration.trees import dotted_keys
from diffura.evaluation import stored_names, stored_table
from diffura.schemes.odma.designs import shipped_levels
from diffura.schemes.skp.layout import TABLE_ONE

HERE = Path(__file__).resolve().parent
PLAIN_MODULES = ("bits", "conventions", "errors", "seeding")
LINK = "scheme=tanner users=20 ebn0_db=12 workers=1 progress=false plot.references=false"
SHORT = "scheme=tanner scheme.slots=12 users=3"
#: Folder -> the words of the run that it holds. {} is the release's folder.
RUNS = {
    "evaluate": f"{LINK} frames=6",
    "required": f"{LINK} task=required_ebn0 frames=6 task.step_db=2",
    "train": f"{LINK} task=train train.users=20 train.ebn0_db=12 train.steps=2 train.frames=1 "
    "train.validation_frames=1",
    "tune": f"{SHORT} workers=1 progress=false task=tune tune.trials=1 tune.frames=2",
    "replay": f"{SHORT} ebn0_db=25 task.replay=0",
    "decode": f"{SHORT} task=decode input={{}}/replay/frame_0.npz",
    "transmit": f"{SHORT} task=transmit input={{}}/decode/decoded.txt",
}
#: Words whose transmitter depends on the load -> a load for each design that ships.
DESIGNS = {
    "scheme=skp": [*TABLE_ONE],
    "scheme=odma": [*shipped_levels()],
    "scheme=odma_polar": [50, 100, 150, 200, 250, 300],
}
PROBES = 64  # messages, enough to meet every power level of a design


def run(words, release, *more):
    """Run a record's words, whose input is in the folder of their release."""
    return diffura.run(*(word.format(release) for word in words.split()), *more)


@cache
def public_names():
    """Each stable name -> the names of its arguments."""
    packages = [m.name for m in pkgutil.walk_packages(diffura.__path__, "diffura.") if m.ispkg]
    names = {}
    for path in ("diffura", *packages, *(f"diffura.{name}" for name in PLAIN_MODULES)):
        module = importlib.import_module(path)
        own = [n for n, v in vars(module).items() if getattr(v, "__module__", None) == path]
        for name in getattr(module, "__all__", [n for n in own if not n.startswith("_")]):
            try:
                names[f"{path}.{name}"] = list(inspect.signature(getattr(module, name)).parameters)
            except (TypeError, ValueError):  # not callable, or built in
                names[f"{path}.{name}"] = []
    return {name: arguments for name, arguments in names.items() if ".tasks." not in name}


def targets():
    """The classes and functions that the configs name, as a user's copy of them will."""
    texts = (path.read_text(encoding="utf-8") for path in CONFIG_DIR.rglob("*.yaml"))
    return sorted({name for text in texts for name in re.findall(r"_target_: ([\w.]+)", text)})


def command_flags():
    """Each flag of the command -> the number of values that it takes, and their choices."""
    actions = flags._parser()._actions
    found = {name: [a.nargs, [*(a.choices or ())]] for a in actions for name in a.option_strings}
    return found | {name: [0, []] for name in (*cli.HELP_FLAGS, cli.VERSION_FLAG)}


def stored_columns():
    """Each shipped result -> the columns of its table. Its file is no user's, and may change."""
    return {name: list(stored_table(name).columns) for name in stored_names()}


@cache
def config_keys(words):
    """The dotted keys that these words compose to."""
    keys = dotted_keys(OmegaConf.to_container(compose(words.split())[0]))
    return {key for key in keys if not key.startswith("ablate.g") and "_target_" not in key}


def offered_keys():
    """Words -> their keys. Those of the empty words are given once."""
    choices = [f"{g}={name}" for g in ("task", "channel", "codebook") for name in options(g)]
    for scheme in options("scheme"):
        choices += [f"scheme={scheme} receiver={name}" for name in options(f"receiver/{scheme}")]
    shared = {key for key in config_keys("") if not key.startswith(("scheme.", "receiver."))}
    own = {"task": "task.", "channel": "channel.", "codebook": "codebook.", "scheme": ""}
    return {"": sorted(shared)} | {
        words: sorted(
            k for k in config_keys(words) - shared if k.startswith(own[words.split("=")[0]])
        )
        for words in choices
    }


@cache
def fingerprint(scheme):
    """Sums over the waveform of a fixed message. If they change, old recordings stop decoding."""
    link = diffura.build(f"scheme={scheme}", "users=1")
    return _sums(link, (torch.arange(link.message_bits) ** 2 % 7 < 2).long()[None])


@cache
def design_fingerprint(words, users):
    """The same for the design of a load, over many messages."""
    link = build_link(_setup(words), users)
    digest = hashlib.shake_256(b"probes").digest(PROBES * link.message_bits)
    return _sums(link, torch.tensor(np.frombuffer(digest, np.uint8) % 2).long().view(PROBES, -1))


@cache
def _setup(words):
    return Setup.from_words(words.split())


@torch.no_grad()
def _sums(link, bits):
    x = link.encoder(bits[None])[0].sum(0)
    phases = torch.arange(len(x), dtype=torch.float64) ** 2 * torch.tensor([[0.3], [0.7]])
    return torch.view_as_real((x * torch.exp(1j * phases)).sum(1)).flatten().tolist()


def main():
    folder = HERE / diffura.__version__
    if folder.exists():
        sys.exit(f"{folder} exists; raise the version first")
    for name, words in RUNS.items():
        run(words, folder, f"out={folder / name}")
    for pattern in ("*.png", "*.pdf", "best.ckpt", ".*.lock"):
        for path in list(folder.rglob(pattern)):
            path.unlink()
    weights = diffura.build(f"weights={folder / 'train/weights.safetensors'}", *LINK.split()[1:3])
    record = {
        "runs": RUNS,
        "constants": {
            name: part.value().tolist()
            for name, part in diffura.parameters.learnables(weights).items()
        },
        "fingerprints": {scheme: fingerprint(scheme) for scheme in options("scheme")},
        "designs": {
            words: [[users, design_fingerprint(words, users)] for users in loads]
            for words, loads in DESIGNS.items()
        },
        "flags": command_flags(),
        "targets": targets(),
        "stored": stored_columns(),
        "experiments": options("experiment"),
        "names": public_names(),
        "keys": offered_keys(),
    }
    lines = [f"{json.dumps(name)}: {json.dumps(value)}" for name, value in record.items()]
    (folder / "record.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    main()
