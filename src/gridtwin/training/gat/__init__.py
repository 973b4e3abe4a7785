"""Training the paper's network for one grid."""
