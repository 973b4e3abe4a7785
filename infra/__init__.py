"""The test-bed without Docker."""
