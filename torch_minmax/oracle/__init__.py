"""The game oracle: the only code that evaluates closures and calls autograd."""
