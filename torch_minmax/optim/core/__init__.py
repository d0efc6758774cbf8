"""What the optimisers share: the torch.optim contract, saving, and taking steps."""
