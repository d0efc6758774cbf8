"""The parts of ``solve``."""
