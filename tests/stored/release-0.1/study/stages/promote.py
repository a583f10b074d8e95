"""Register the bundles, and choose the champion."""

from ictal.pipeline import stages

with stages.project() as project:
    stages.promote(project)
