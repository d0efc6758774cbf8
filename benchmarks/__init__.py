"""Side-by-side measurements. Run them with ``make bench``, on a quiet machine."""
