"""One LightningModule a file. Each fits a predictor to the windows of the DataModule."""
