"""Search an experiment's settings."""

import sys

from ictal.pipeline import stages

with stages.project() as project:
    stages.tune(project, sys.argv[1])
