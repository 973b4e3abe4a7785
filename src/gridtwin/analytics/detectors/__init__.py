"""The built-in detectors, one a file. Each reads the `Scene` and says what is so now."""
