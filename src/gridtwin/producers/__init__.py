"""Sources of frames: the simulated fleet, real PMUs and recordings."""
