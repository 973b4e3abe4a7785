"""The jobs, their settings and their wiring."""
