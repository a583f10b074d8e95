"""Recordings in any file format, their channels, montages and time."""
