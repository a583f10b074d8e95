"""Showing runs and registered versions in MLflow."""
