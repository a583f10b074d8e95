"""Pages that open offline: the report of a project, and the review of a recording."""
