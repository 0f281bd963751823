"""Which objectives run on which data and in what order, and the loop that checkpoints them."""
