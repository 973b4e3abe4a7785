"""Modes and forced oscillations, from terminals with or without a grid."""
