"""Run a study's cells, and write its report. `study.yaml` has the stage that calls this."""

from ictal.pipeline import stages

with stages.project() as project:
    stages.study(project)
