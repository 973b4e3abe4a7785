"""Stores of estimates: InfluxDB and SQLite."""
