"""Divide the patients into folds and a test set."""

from ictal.pipeline import stages

with stages.project() as project:
    stages.split(project)
