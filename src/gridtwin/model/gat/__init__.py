"""The paper's graph attention network, trained for one grid.

`plain` defines the function. `nodal` (torch, for GPUs) and `compiled` (numba, for CPUs) compute
the same function faster. Each form maps the same two arrays to the same answer:

    inputs   (snapshots, factors, INPUTS) float32, zero where a factor is missing
    present  (snapshots, factors) bool
    answer   (snapshots, variables) float32
"""
