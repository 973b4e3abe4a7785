"""Estimators and the pipeline, measured beside baselines and peers."""
