"""Gather the experiments' metrics, plots and summary."""

from ictal.pipeline import stages

with stages.project() as project:
    stages.report(project)
