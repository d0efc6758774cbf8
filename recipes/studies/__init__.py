"""Recipes that run a fixed experiment on small deterministic games."""
