"""Lightning's checkpoints as safetensors files, so that resuming unpickles nothing."""

from pathlib import Path
from typing import Any

from lightning.pytorch.plugins.io import CheckpointIO

from diffura.io.tensors import read_tree, write_tree


class TreeCheckpointIO(CheckpointIO):
    """Stores a checkpoint with `write_tree`."""

    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: str | Path, storage_options: Any = None
    ) -> None:
        """Write the file in one step."""
        write_tree(Path(path), checkpoint)

    def load_checkpoint(
        self, path: str | Path, map_location: Any = None, weights_only: bool | None = None
    ) -> dict[str, Any]:
        """Read the file onto the CPU."""
        return read_tree(Path(path))

    def remove_checkpoint(self, path: str | Path) -> None:
        """Delete the file."""
        Path(path).unlink(missing_ok=True)
