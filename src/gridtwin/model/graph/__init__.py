"""The factor graph that `robust` and `guided` solve: readings, priors and observability."""
