"""The optimisers: one method to a file, on the shared bases in ``core``."""
