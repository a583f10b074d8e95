"""From scores to events, and how good both are."""
