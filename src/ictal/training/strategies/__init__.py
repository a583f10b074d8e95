"""Training strategies: the ways to get from labelled windows to a model."""
