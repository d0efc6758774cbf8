"""The GAN recipes: one training loop, and the tasks that it trains."""
