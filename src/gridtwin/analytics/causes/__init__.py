"""What made the phasors jump: every possible cause nearby, weighed by its evidence."""
