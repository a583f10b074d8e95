"""The catalog of a dataset, its validation and its splits."""
