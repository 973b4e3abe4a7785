"""Sparse weighted least squares over complex voltages, compiled."""
