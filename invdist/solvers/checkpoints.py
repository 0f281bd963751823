"""Checkpoints that are written whole or not at all."""

import io
from pathlib import Path
from typing import Any

import torch
from pytorch_lightning.plugins.io import TorchCheckpointIO

from invdist.atomic import written_whole


class WholeCheckpoints(TorchCheckpointIO):
    """Lightning's own writer may copy from another file system, and says nothing when it lacks permission."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        content = io.BytesIO()  # Torch would turn a full disk's OSError into a RuntimeError.
        torch.save(checkpoint, content)
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        with written_whole(Path(path)) as file:
            file.write(content.getbuffer())
