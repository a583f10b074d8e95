"""Studies: grids of experiments, and the papers that they repeat."""
