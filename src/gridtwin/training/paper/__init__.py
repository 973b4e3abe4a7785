"""The experiments of the paper that `gat` comes from: what to train, how to score, the report."""
