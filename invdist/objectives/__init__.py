"""One module for each training objective, as a LightningModule."""
