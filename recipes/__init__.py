"""The ``torch-minmax`` command. Its flags and config keys are public; its modules are not."""
