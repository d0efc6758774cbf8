"""Numerics on plain flat tensors. Nothing here calls autograd."""
