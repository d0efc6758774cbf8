"""Typed configs, and reading them safely from YAML."""
