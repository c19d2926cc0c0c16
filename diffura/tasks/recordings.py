"""What `task=transmit` and `task=decode` share: the input file, and links that send alike."""

from functools import lru_cache

import torch

from diffura import seeding
from diffura.configuration import Setup, build_link
from diffura.errors import DiffuraError, require
from diffura.schemes import Link


def input_of(setup: Setup, task: str, holding: str) -> str:
    """The one file that the task reads."""
    source = setup.plain("input")
    require(isinstance(source, str), f"task={task} needs input=FILE, one file with {holding}")
    return source


def unsourced_link(setup: Setup, task: str) -> Link:
    """The link at the configured user count."""
    counts = setup.user_counts()
    require(len(counts) == 1 or not setup.given("users"), f"task={task} takes one user count")
    link = build_link(setup, counts[0]).eval()
    require(
        link.draw_senders(seeding.generator("probe")) is None,
        f"task={task} is for unsourced schemes, not scheme={setup.choices['scheme']}",
    )
    return link


@torch.no_grad()
def send_alike(first: Link, second: Link) -> bool:
    """Whether two links have the same encoder. Some schemes choose theirs by the user count."""
    if (first.message_bits, first.channel_uses) != (second.message_bits, second.channel_uses):
        return False
    bits = seeding.random_bits((1, 4, first.message_bits), seeding.generator("probe"))
    return torch.allclose(*(link.encoder(bits.to(link.device)) for link in (first, second)))


class Loads:
    """Links like `link` for other user counts."""

    def __init__(self, setup: Setup, link: Link) -> None:
        self.setup, self.link = setup, link
        self.nearest = lru_cache(maxsize=16)(self._nearest)

    def _nearest(self, users: int) -> Link:
        """The link for `users`, or for the nearest count found that has the same encoder."""
        while users != self.link.users:
            try:
                other = build_link(self.setup, users).eval().to(self.link.device)
                if send_alike(self.link, other):
                    return other
            except DiffuraError:  # the scheme does not take so many
                pass
            distance = users - self.link.users
            users = self.link.users + int(0.9 * distance)
        return self.link
