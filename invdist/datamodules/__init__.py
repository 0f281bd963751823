"""One LightningDataModule for each kind of dataset."""
