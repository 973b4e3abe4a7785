"""Tables of phasors and states: CSV and Parquet, long and wide."""
