"""What stands in for the grid: a sequence of steady states, or machines that swing."""
