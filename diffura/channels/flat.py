"""Channels with one gain for each user and antenna."""

from diffura.channels.base import Channel


class AWGN(Channel):
    """Every gain is 1."""

    fading = False


class Rayleigh(Channel):
    """Independent CN(0, 1) gains that hold for the frame."""

    fading = True
