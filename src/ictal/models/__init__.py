"""Models: one file for each architecture or estimator."""
