"""Estimators with nothing learnt: weighted least squares, plain and robust."""
