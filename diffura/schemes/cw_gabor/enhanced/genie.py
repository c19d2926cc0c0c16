"""The enhanced receiver with a genie's help: a bound on what a better search could gain."""

from torch import Tensor

from diffura.errors import require
from diffura.schemes.base import Decoded
from diffura.schemes.cw_gabor.enhanced.candidates import by_block
from diffura.schemes.cw_gabor.enhanced.receiver import EnhancedReceiver


class GenieReceiver(EnhancedReceiver):
    """A baseline whose pool starts with the codewords sent, so that the search misses none."""

    def decode(self, y: Tensor, n0: float, sent: Tensor | None = None) -> Decoded:
        """`sent` is int64 [frames, users, 1 + sections]: each user's dictionary and symbols."""
        require(sent is not None, "receiver=genie needs the messages sent; take receiver=enhanced")
        assert sent is not None
        (blocks, n0), pools = self.split_blocks(y, n0), by_block(self.encoder, sent)
        return self._decode(blocks, n0, pools.unflatten(0, blocks.shape[:2]))
