"""From the overrides of a command to a link.

A key takes its value from the last of these layers that sets it:

    1. defaults      `config.yaml`, then the files of the channel, codebook, task, scheme, receiver
    2. experiment    the file of `experiment=`
    3. training      `train.words`, then `train.adapt_words`; only to train or ablate (training.py)
    4. weights       the settings and constants stored in `weights=` or `receiver.pretrained`
                     (adopting.py)
    5. curve         the overrides of one of `curves`
    6. own config    the values that the file of `--config-name` changes (own_config.py)
    7. command       the command line, or the arguments of `build` and `run`

Layers 5 to 7 are the *given* overrides. `precedence.settle` applies the order, and composes once. A
`Setup` is its checked result, and `build_link` makes the link of a setup.
"""

from typing import TYPE_CHECKING

from diffura.moved import forwarding

if TYPE_CHECKING:  # both load torch, which `diffura --help` does not wait for
    from diffura.configuration.building import build_link
    from diffura.configuration.setup import Setup
else:
    __getattr__ = forwarding(__name__, Setup="setup", build_link="building")

__all__ = ["Setup", "build_link"]
