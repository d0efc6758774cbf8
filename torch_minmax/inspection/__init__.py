"""Looking at a game without changing it."""
