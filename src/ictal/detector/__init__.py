"""The detector: a saved bundle that predicts alone."""
