"""The base of every data module: a batch is a function of the step, so checkpoints need no random state."""

from collections.abc import Iterator
from typing import Any

import pytorch_lightning as pl
import torch
from torch import Tensor

from invdist.seeds import stream


class StepData(pl.LightningDataModule):
    """Subclasses give `batch`, which indexes whole tensors: a DataLoader's per-item work would dominate a step."""

    def batch(self, step: int) -> Any:
        raise NotImplementedError

    def train_dataloader(self) -> "_Steps":
        return _Steps(self)


class _Steps:
    def __init__(self, data: StepData) -> None:
        self.data = data

    def __len__(self) -> int:
        # Lightning fetches ahead from a loader that has no length, and the batch would then lag the step.
        return 2**31 - 1

    def __iter__(self) -> Iterator[Any]:
        assert self.data.trainer is not None
        while True:
            yield self.data.batch(self.data.trainer.lightning_module.steps_done)  # type: ignore[arg-type]


Batch = tuple[Tensor, ...]


class Shuffled:
    """Mini-batches without replacement, from tensors with one row for each point. Every epoch has its own order."""

    def __init__(self, tensors: tuple[Tensor, ...], batch_size: int, seed: int, purpose: str) -> None:
        self.count, self.seed, self.purpose = len(tensors[0]), seed, purpose
        self.tensors = [tensor.reshape(self.count, -1).float() for tensor in tensors]
        self.size = min(batch_size, self.count)
        self.epoch, self.order = -1, torch.arange(self.count)

    def batch(self, step: int) -> Batch:
        epoch, position = divmod(step, self.count // self.size)
        if epoch != self.epoch and self.size < self.count:
            self.epoch, self.order = epoch, torch.randperm(self.count, generator=stream(self.seed, self.purpose, epoch))
        chosen = self.order[position * self.size : (position + 1) * self.size]
        return tuple(tensor.index_select(0, chosen).T.contiguous() for tensor in self.tensors)
