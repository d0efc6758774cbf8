"""The parts of ``OptimisticSOAP``."""
