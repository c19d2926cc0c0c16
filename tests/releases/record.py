"""Records what this version offers and stores: `python -m tests.releases.record`.

`test_releases.py` holds every later version to each record. A record is never edited.
"""

import importlib
import inspect
import json
import pkgutil
import sys
from pathlib import Path

import torch
from omegaconf import OmegaConf

import diffura
from diffura.configuration.composing import compose, options
from diffura.configuration.trees import dotted_keys

HERE = Path(__file__).resolve().parent
PLAIN_MODULES = ("bits", "conventions", "errors", "seeding")
LINK = "scheme=tanner users=20 ebn0_db=12 workers=1 progress=false plot.references=false"
#: Folder -> the words of the run that it holds.
RUNS = {
    "evaluate": f"{LINK} frames=6",
    "required": f"{LINK} task=required_ebn0 frames=6 task.step_db=2",
    "train": f"{LINK} task=train train.users=20 train.ebn0_db=12 train.steps=2 train.frames=1 "
    "train.validation_frames=1",
}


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


def fingerprint(scheme):
    """Sums over the waveform of a fixed message. If they change, old recordings stop decoding."""
    link = diffura.build(f"scheme={scheme}", "users=1")
    x = link.encoder((torch.arange(link.message_bits) ** 2 % 7 < 2).long()[None, None])[0, 0]
    phases = torch.arange(len(x), dtype=torch.float64) ** 2 * torch.tensor([[0.3], [0.7]])
    return torch.view_as_real((x * torch.exp(1j * phases)).sum(1)).flatten().tolist()


def main():
    folder = HERE / diffura.__version__
    if folder.exists():
        sys.exit(f"{folder} exists; raise the version first")
    for name, words in RUNS.items():
        diffura.run(*words.split(), f"out={folder / name}")
    for path in [*folder.rglob("*.png"), *folder.rglob("*.pdf"), *folder.rglob("best.ckpt")]:
        path.unlink()
    weights = diffura.build(f"weights={folder / 'train/weights.safetensors'}", *LINK.split()[1:3])
    record = {
        "runs": RUNS,
        "constants": {
            name: part.value().tolist()
            for name, part in diffura.parameters.learnables(weights).items()
        },
        "fingerprints": {scheme: fingerprint(scheme) for scheme in options("scheme")},
        "experiments": options("experiment"),
        "names": public_names(),
        "keys": offered_keys(),
    }
    lines = [f"{json.dumps(name)}: {json.dumps(value)}" for name, value in record.items()]
    (folder / "record.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    main()
