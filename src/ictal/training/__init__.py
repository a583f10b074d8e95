"""Fitting a model: windows, samplers, augmentation, losses, the loop and strategies."""
