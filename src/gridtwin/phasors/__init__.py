"""Frames, snapshots and estimates, and the formats that carry them."""
