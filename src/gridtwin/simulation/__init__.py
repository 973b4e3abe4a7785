"""True states, measurement noise and faults."""
