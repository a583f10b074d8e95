"""Write the report, reports/index.html."""

from ictal.pipeline import stages

with stages.project() as project:
    stages.page(project)
