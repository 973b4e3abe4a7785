"""What the estimates say over time: the health of each PMU, and events in words."""
