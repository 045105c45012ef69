"""Train a network with Lightning, quietly, with early stopping on the validation data."""

from __future__ import annotations

import copy
import logging
import math
from collections.abc import Callable

import lightning
import torch
from lightning.pytorch.plugins.environments import LightningEnvironment
from torch import Tensor
from torch.utils.data import DataLoader

from torch_sgphp.baselines.neural.batches import Batch, Chunks
from torch_sgphp.baselines.neural.network import Network
from torch_sgphp.data.notes import silenced

_STEPS = 16  # per epoch, unless the batches would pass the sizes below
_GAPS_PER_BATCH = (256, 1024)
_LEAST_GAIN = 2e-4  # nats per event
_AVERAGING = 0.97


class Training(lightning.LightningModule):
    """AdamW on a copy of `network`, which itself holds a moving average of the weights.

    Args:
        validate: given an epoch's mean training log-likelihood, returns that of the
            validation data under `network`.
    """

    def __init__(
        self,
        network: Network,
        validate: Callable[[float], float],
        *,
        learning_rate: float,
        patience: int,
    ) -> None:
        super().__init__()
        self.live = copy.deepcopy(network).train()
        self.average = network.eval().requires_grad_(False)
        self.validate, self.learning_rate, self.patience = validate, learning_rate, patience
        self.best, self.best_epoch, self.stalled = -math.inf, 0, 0
        self.best_state = copy.deepcopy(network.state_dict())
        self.sums: list[Tensor] = []

    def configure_optimizers(self) -> torch.optim.Optimizer:
        matrices = [p for p in self.live.parameters() if p.ndim > 1]
        others = [p for p in self.live.parameters() if p.ndim <= 1]
        groups = [{"params": matrices, "weight_decay": 0.1}, {"params": others, "weight_decay": 0}]
        self.adam = torch.optim.AdamW(groups, self.learning_rate, betas=(0.9, 0.99), foreach=True)
        return self.adam

    def training_step(self, batch: Batch) -> Tensor:
        log_intensity, integral = self.live(batch)
        total = (batch.arrivals * log_intensity).sum() - integral.sum()
        self.sums.append(torch.stack([total.detach(), batch.arrivals.sum()]))
        return -total / len(integral)

    @torch.no_grad()
    def on_train_batch_end(self, *_: object) -> None:
        weight = max(1 - _AVERAGING, 2 / (self.global_step + 1))
        for mean, live in zip(self.average.parameters(), self.live.parameters(), strict=True):
            mean.lerp_(live, weight)

    def on_train_epoch_end(self) -> None:
        total, count = torch.stack(self.sums).sum(0).tolist()
        self.sums.clear()
        value = self.validate(total / count)
        self.stalled = 0 if value > self.best + _LEAST_GAIN else self.stalled + 1
        if value > self.best:
            self.best, self.best_epoch = value, self.current_epoch + 1
            self.best_state = copy.deepcopy(self.average.state_dict())
        if self.stalled == self.patience // 2 + 1:
            for group in self.adam.param_groups:
                group["lr"] /= 2
        self.trainer.should_stop = self.stalled >= self.patience or math.isnan(value)

    def run(self, chunks: Chunks, *, max_epochs: int, device: torch.device) -> None:
        """Train, and leave the network on `device` with the weights of its best epoch."""
        gaps, (fewest, most) = chunks.num_gaps, _GAPS_PER_BATCH
        steps = math.ceil(gaps / min(max(gaps / _STEPS, fewest), most))
        loader: DataLoader = DataLoader(
            range(len(chunks)),  # type: ignore[arg-type]
            batch_size=math.ceil(len(chunks) / steps),
            shuffle=True,
            collate_fn=chunks.batch,
        )
        with silenced("lightning", logging.ERROR):
            lightning.Trainer(
                accelerator=device.type,
                devices=1 if device.type == "cpu" or device.index is None else [device.index],
                plugins=[LightningEnvironment()],  # one process, even inside a cluster's job
                max_epochs=max_epochs,
                gradient_clip_val=1.0,
                barebones=True,
            ).fit(self, loader)
        if not math.isfinite(self.best):
            raise RuntimeError(f"training diverged: try a learning_rate below {self.learning_rate}")
        self.average.to(device).load_state_dict(self.best_state)
