"""From the words of a command to a link."""

from typing import TYPE_CHECKING

from diffura.moved import forwarding

if TYPE_CHECKING:  # both load torch, which `diffura --help` does not wait for
    from diffura.configuration.building import build_link
    from diffura.configuration.setup import Setup

__all__ = ["Setup", "build_link"]
__getattr__ = forwarding(__name__, Setup="setup", build_link="building")
