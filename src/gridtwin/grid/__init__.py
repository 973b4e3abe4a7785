"""Networks, case readers, PMU fleets and their placement."""
