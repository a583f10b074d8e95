"""Readers of corpora and their annotations, and the simulator."""
