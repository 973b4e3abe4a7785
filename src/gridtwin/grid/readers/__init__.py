"""Case files of each format, read into a Network."""
