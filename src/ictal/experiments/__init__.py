"""Experiments: their settings, tuning, training, tracking, the registry and the gate."""
