"""The detectors, scored against what the simulator did. docs/events.md has the figures."""
