"""The shipped configs, as YAML files."""
