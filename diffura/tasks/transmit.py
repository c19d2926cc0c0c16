"""`task=transmit`: from a file of messages to each user's waveform."""

import warnings

import torch

from diffura.analysis.table import Table
from diffura.configuration import Setup, build_link
from diffura.errors import DiffuraWarning, require, require_choice, require_memory
from diffura.evaluation.reporting import keep, say
from diffura.io import read_messages
from diffura.io.sources import locate
from diffura.io.writers import WAVEFORM_FORMATS, require_apart, write_waveform
from diffura.tasks.recordings import input_of, send_alike, unsourced_link


@torch.no_grad()
def transmit(setup: Setup, format: str = "npy") -> None:
    """Encode `input`. With `users`, each run of that many messages is a frame."""
    source = input_of(setup, "transmit", "the messages")
    path = setup.out / f"waveform.{require_choice('task.format', format, WAVEFORM_FORMATS)}"
    require_apart([path], locate(source)[0])
    link = unsourced_link(setup, "transmit")
    bits = torch.from_numpy(read_messages(source, link.message_bits))
    frames, users, _ = bits.shape
    if setup.given("users"):
        require(
            users == link.users or (frames == 1 and users % link.users == 0),
            f"{source} holds {users} messages{' a frame' * (frames > 1)}, "
            f"which do not make whole frames of users={link.users}",
        )
        bits = bits.reshape(-1, link.users, link.message_bits)
    elif users != link.users:
        usual, link = link, build_link(setup, users)
        if not send_alike(usual, link):
            message = f"the scheme sends differently at this load: give task=decode users={users}"
            warnings.warn(message, DiffuraWarning, stacklevel=2)
    shape = [len(bits), link.users, link.channel_uses]
    require_memory(f"a waveform of shape {shape}", 32 * shape[0] * shape[1] * shape[2])
    write_waveform(path, torch.cat([link.encoder(frame[None]) for frame in bits]).numpy())
    sizes = dict(zip(("frames", "users", "channel_uses"), shape, strict=True))
    keep("waveform", Table("", [{"file": str(path), **sizes}]))
    say(f"Waveform: {path}, complex {shape} (frames, users, channel uses)")
