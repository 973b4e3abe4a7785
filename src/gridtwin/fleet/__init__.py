"""PMUs and their channels, the measurement model, fleet files and placement."""
