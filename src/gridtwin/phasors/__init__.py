"""Frames, snapshots and estimates, and the records that carry them."""
