"""The default estimator: a small GNN decides how far a sparse solve trusts each factor."""
