"""Text, CSV cells, TOML, JSON and progress bars, for everything above."""
