"""State estimators. Nothing here does I/O on a snapshot or can see the true state."""
