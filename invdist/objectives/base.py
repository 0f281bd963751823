"""What the training loop asks of an objective."""

import pytorch_lightning as pl

from invdist.stage import Stage


class Objective(Stage, pl.LightningModule):
    """A training problem. `training_step` returns its scalar terms by name, with the total under "loss"."""
