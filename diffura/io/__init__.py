"""Readers for a user's own messages, signals and matrices."""

from diffura.io.matrices import read_alist, read_parity_check
from diffura.io.messages import format_message, read_messages
from diffura.io.signals import read_signal

__all__ = ["format_message", "read_alist", "read_messages", "read_parity_check", "read_signal"]
