"""The viewer of `ictal review --serve`: a local server, and the page in `static`."""
