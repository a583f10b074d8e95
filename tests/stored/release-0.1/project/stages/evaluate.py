"""Score an experiment, and log it to MLflow."""

import sys

from ictal.pipeline import stages

with stages.project() as project:
    stages.evaluate(project, sys.argv[1])
