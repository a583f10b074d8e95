"""Picture networks made one-dimensional, after Kee: each k × k operation becomes one of size k."""
