"""Results as Markdown, plots and HTML pages."""
