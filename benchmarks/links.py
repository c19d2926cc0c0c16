"""The links that the checks of a device run through."""

import warnings

from diffura.configuration import Setup, build_link
from diffura.configuration.composing import options
from diffura.errors import DiffuraWarning
from diffura.schemes import Link

#: Scheme -> sizes at which the torch path is quick on a CPU, and a frame still takes some work.
SMALL = {
    "ccs": "scheme.allocation=[9,3,3,0,0] scheme.slot_length=48 channel.antennas=10 users=8 "
    "ebn0_db=5",
    "cs_ldpc": "scheme.message_bits=40 scheme.preamble_bits=7 scheme.preamble_length=32 "
    "scheme.channel_uses=150 channel.antennas=8 users=8 ebn0_db=0",
    "cw_gabor": "scheme.symbol_bits=9 scheme.length=101 users=2 ebn0_db=5",
    "cw_gabor_sourced": "users=2",
    "odma_polar": "scheme.message_bits=20 scheme.channel_uses=600 scheme.pattern_bits=9 "
    "scheme.crc_bits=10 receiver.list_size=8 users=6 ebn0_db=5",
    "odma": "scheme.message_bits=40 scheme.channel_uses=900 scheme.generators=[25,33,37] "
    "users=12 ebn0_db=3",
    "skp": "scheme.message_bits=40 scheme.channel_uses=900 users=4 ebn0_db=6",
    "tanner": "scheme.slots=12 users=10",
}


def every_receiver(small: bool) -> list[str]:
    """The words of each scheme's `paper`, `learned` and `enhanced` receiver."""
    return [
        f"scheme={scheme} receiver={receiver} {SMALL[scheme] if small else ''}".strip()
        for scheme in options("scheme")
        for receiver in ("paper", "learned", "enhanced")
        if receiver in options(f"receiver/{scheme}")
    ]


def built(words: str, training: bool = False) -> tuple[Link, Setup]:
    """The link of these words, as `task=evaluate` or as `task=train` builds it."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DiffuraWarning)
        setup = Setup.from_words(words.split())
        setup = setup.for_training() if training and setup.weights is None else setup
        link = build_link(setup, setup.user_counts()[0])
    link.encoder.requires_grad_(False)  # as in every default training
    return link, setup


def name(words: str) -> str:
    """Such as "tanner, enhanced"."""
    return ", ".join(word.partition("=")[2] for word in words.split()[:2])
