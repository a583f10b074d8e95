"""Check the catalogs, and join what passes into the dataset."""

from ictal.pipeline import stages

with stages.project() as project:
    stages.validate(project)
