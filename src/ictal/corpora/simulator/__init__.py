"""A seeded simulator of scalp EEG and ECG. It tests software; it says nothing of real patients."""
