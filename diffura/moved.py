"""Where the modules of earlier releases are now. Their old paths still import."""

import importlib
import sys
from collections.abc import Callable
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from importlib.util import find_spec
from types import ModuleType
from typing import Any

#: Old path -> new path, both below `diffura`. A module that became a package maps into it.
MOVED = {
    "building": "configuration.building",
    "codes.distinct": "iteration.lists",
    "composing": "configuration.composing",
    "configuration": "configuration.setup",
    "words": "configuration.words",
    "inference.amp": "inference.amp.mmv",
    "inference.amp_kernel": "inference.fused.amp_kernel",
    "inference.bigamp": "inference.bilinear.bigamp",
    "inference.bigamp_kernel": "inference.fused.bigamp_kernel",
    "inference.bilinear_bp": "inference.bilinear.edge_bp",
    "inference.bilinear_bp_kernel": "inference.fused.bilinear_bp_kernel",
    "inference.bilinear_kernel": "inference.fused.bilinear_kernel",
    "inference.channel_estimation": "inference.mimo.channel_estimation",
    "inference.clustering": "inference.bilinear.clustering",
    "inference.clustering_kernel": "inference.fused.clustering_kernel",
    "inference.covariance": "inference.activity.covariance",
    "inference.covariance_kernel": "inference.fused.covariance_kernel",
    "inference.denoisers": "inference.amp.denoisers",
    "inference.denoisers_kernel": "inference.fused.denoisers_kernel",
    "inference.edge_activity": "inference.activity.edge",
    "inference.edge_activity_kernel": "inference.fused.edge_activity_kernel",
    "inference.gaussian_forms": "inference.activity.gaussian_forms",
    "inference.mimo": "inference.mimo.detection",
    "inference.mimo_kernel": "inference.fused.mimo_kernel",
    "inference.pursuit": "inference.activity.pursuit",
    "inference.selection": "inference.activity.selection",
    "inference.separation": "inference.bilinear.separation",
    "inference.sparse_levels": "inference.activity.sparse_levels",
    "schemes.blind": "schemes.blind.decoder",
    "schemes.blind.on_off_levels": "inference.activity.on_off_levels",
    "schemes.blind.sparse_levels": "inference.activity.sparse_levels",
    "schemes.ccs.detectors": "inference.activity.detectors",
    "schemes.cs_ldpc.analysis": "schemes.cs_ldpc.design.analysis",
    "schemes.cs_ldpc.batches": "iteration.batches",
    "schemes.cs_ldpc.crowd": "schemes.cs_ldpc.enhanced.bilinear_amp",
    "schemes.cs_ldpc.crowd_passes": "schemes.cs_ldpc.enhanced.bilinear_passes",
    "schemes.cs_ldpc.crowd_state": "inference.mimo.bilinear_state",
    "schemes.cs_ldpc.design_search": "schemes.cs_ldpc.design.search",
    "schemes.cs_ldpc.designs": "schemes.cs_ldpc.design.shipped",
    "schemes.cs_ldpc.detector": "inference.activity.detector",
    "schemes.cs_ldpc.enhanced": "schemes.cs_ldpc.enhanced.receiver",
    "schemes.cs_ldpc.evolution": "schemes.cs_ldpc.design.evolution",
    "schemes.cs_ldpc.feedback": "schemes.cs_ldpc.paper.feedback",
    "schemes.cs_ldpc.interleavers": "codes.interleavers",
    "schemes.cs_ldpc.protocol": "schemes.cs_ldpc.paper.protocol",
    "schemes.cs_ldpc.receiver": "schemes.cs_ldpc.paper.receiver",
    "schemes.cs_ldpc.roster": "schemes.cs_ldpc.enhanced.candidates",
    "schemes.cs_ldpc.turbo": "schemes.cs_ldpc.enhanced.lmmse",
    "schemes.cs_ldpc.twins": "inference.mimo.collisions",
    "schemes.cs_ldpc.verdicts": "inference.mimo.list_decoding",
    "schemes.cw_gabor.enhanced": "schemes.cw_gabor.enhanced.receiver",
    "schemes.cw_gabor.genie": "schemes.cw_gabor.enhanced.genie",
    "schemes.cw_gabor.outcome": "schemes.cw_gabor.enhanced.outcome",
    "schemes.cw_gabor.pool": "schemes.cw_gabor.enhanced.candidates",
    "schemes.cw_gabor.receiver": "schemes.cw_gabor.paper.unsourced",
    "schemes.cw_gabor.sourced": "schemes.cw_gabor.paper.sourced",
    "schemes.cw_gabor.support_kernel": "schemes.cw_gabor.paper.support_kernel",
    "schemes.cw_gabor.word_test": "schemes.cw_gabor.paper.codeword_test",
    "schemes.levels": "schemes.blind.levels",
    "schemes.odma.beliefs": "inference.on_off.beliefs",
    "schemes.odma.pool": "inference.on_off.candidates",
    "schemes.skp.enhanced": "schemes.skp.enhanced.receiver",
    "schemes.skp.pool": "inference.bilinear.pool",
    "schemes.skp.pursuit": "schemes.skp.enhanced.pursuit",
    "schemes.skp.ranking": "schemes.skp.enhanced.ranking",
    "schemes.skp.receiver": "schemes.skp.paper.receiver",
    "schemes.skp.refiner": "schemes.skp.enhanced.refiner",
    "schemes.skp.smoothing": "parameters.smoothing",
    "schemes.skp.terms": "inference.bilinear.terms",
    "schemes.skp.words": "inference.bilinear.codewords",
    "schemes.tanner.analyses": "schemes.tanner.design.analyses",
    "schemes.tanner.candidates": "schemes.tanner.enhanced.guesses",
    "schemes.tanner.copies": "schemes.tanner.enhanced.copies",
    "schemes.tanner.enhanced": "schemes.tanner.enhanced.receiver",
    "schemes.tanner.estimators": "inference.bilinear.cluster_fits",
    "schemes.tanner.estimators_kernel": "inference.fused.cluster_fits_kernel",
    "schemes.tanner.ledger": "schemes.tanner.enhanced.decoded_list",
    "schemes.tanner.lists": "iteration.lists",
    "schemes.tanner.losses": "schemes.tanner.paper.losses",
    "schemes.tanner.peeling": "schemes.tanner.paper.peeling",
    "schemes.tanner.receiver": "schemes.tanner.paper.receiver",
    "schemes.tanner.shortlists": "schemes.tanner.enhanced.shortlists",
    "schemes.tanner.single_frames": "schemes.tanner.paper.single_frames",
    "schemes.tanner.slot_map": "codes.slot_map",
    "schemes.tanner.slot_map_kernel": "codes.slot_map_kernel",
    "schemes.tanner.subtraction": "schemes.tanner.paper.subtraction",
    "schemes.tanner.subtraction_kernel": "schemes.tanner.paper.subtraction_kernel",
    "schemes.tanner.word_tests": "schemes.tanner.paper.message_tests",
    "schemes.tanner.word_tests_kernel": "schemes.tanner.paper.message_tests_kernel",
    "schemes.word_fit": "schemes.blind.word_fit",
}

#: Old path -> each name that it had, and its name in the new module.
RENAMED = {
    "codes.distinct": {"best_distinct": "best_scored"},
    "schemes.cs_ldpc.crowd": {"CrowdDecoder": "BilinearAmp"},
    "schemes.cs_ldpc.crowd_passes": {"CrowdPasses": "BilinearPasses"},
    "schemes.cs_ldpc.crowd_state": {"Crowd": "BilinearState"},
    "schemes.cs_ldpc.roster": {"Roster": "CandidateSet"},
    "schemes.cs_ldpc.verdicts": {"Alone": "OwnSamples", "judge": "list_decode"},
    "schemes.cw_gabor.pool": {"Pool": "CandidateSet"},
    "schemes.cw_gabor.receiver": {"Verdicts": "TestedCodewords"},
    "schemes.cw_gabor.word_test": {"Candidates": "Codewords", "WordTest": "CodewordTest"},
    "schemes.odma.pool": {"Pool": "CandidateSet"},
    "schemes.skp.terms": {"Frames": "Observed"},
    "schemes.skp.words": {"Word": "SoftCodeword", "WordDecoder": "CodewordDecoder"},
    "schemes.tanner.candidates": {"guess_words": "guess_messages"},
    "schemes.tanner.ledger": {"Ledger": "DecodedList", "Words": "Messages"},
    "schemes.tanner.losses": {"price_words": "price_messages"},
    "schemes.tanner.word_tests": {
        "WordTest": "MessageTest",
        "word_statistics": "message_statistics",
    },
}

#: A class or function's path now -> the path under which it was released, both below `diffura`.
#: Stored results and weights files keep the released path, whichever the configs name.
FIRST_NAMES: dict[str, str] = {
    "schemes.tanner.design.analyses.best_degrees": "schemes.tanner.analyses.best_degrees",
    "schemes.tanner.design.analyses.detector": "schemes.tanner.analyses.detector",
    "schemes.tanner.design.analyses.evolution": "schemes.tanner.analyses.evolution",
    "schemes.tanner.design.analyses.singletons": "schemes.tanner.analyses.singletons",
    "schemes.tanner.design.analyses.thresholds": "schemes.tanner.analyses.thresholds",
    "schemes.tanner.design.analyses.throughput": "schemes.tanner.analyses.throughput",
}


def first_name(target: Any) -> Any:
    """The `_target_` under which this one was released."""
    first = FIRST_NAMES.get(str(target).removeprefix("diffura."))
    return f"diffura.{first}" if first and str(target).startswith("diffura.") else target


def first_class_name(kind: type) -> str:
    """The name, without its module, under which a class was released."""
    for now, first in FIRST_NAMES.items():
        module, _, name = f"diffura.{now}".rpartition(".")
        if name == kind.__name__ and getattr(importlib.import_module(module), name) is kind:
            return first.rpartition(".")[2]
    return kind.__name__


def _successor(path: str) -> ModuleType:
    return importlib.import_module(f"diffura.{MOVED[path.removeprefix('diffura.')]}")


class _OldPaths(MetaPathFinder, Loader):
    """An old path gives the new module, or a copy with the old names. Each class exists once."""

    def find_spec(self, name: str, path: object, target: object = None) -> ModuleSpec | None:
        known = name.startswith("diffura.") and name.removeprefix("diffura.") in MOVED
        return ModuleSpec(name, self) if known else None

    def exec_module(self, module: ModuleType) -> None:
        new = _successor(module.__name__)
        if renamed := RENAMED.get(module.__name__.removeprefix("diffura.")):
            vars(module).update({k: v for k, v in vars(new).items() if not k.startswith("__")})
            vars(module).update({old: getattr(new, name) for old, name in renamed.items()})
        else:
            sys.modules[module.__name__] = new


def install() -> None:
    """Let Python try the old paths, after the files that exist."""
    sys.meta_path.append(_OldPaths())


def forwarding(package: str, **exports: str) -> Callable[[str], Any]:
    """A package's `__getattr__`, which imports on first use.

    `exports` maps names to the submodules that hold them. A package that was once a module also
    has the names of that module.
    """

    def find(name: str) -> Any:
        if name in exports:
            return getattr(importlib.import_module(f"{package}.{exports[name]}"), name)
        was_module = package.removeprefix("diffura.") in MOVED and not name.startswith("__")
        if was_module and not find_spec(f"{package}.{name}") and hasattr(_successor(package), name):
            return getattr(_successor(package), name)
        raise AttributeError(f"module {package!r} has no attribute {name!r}")

    return find
