"""Compute an experiment's features."""

import sys

from ictal.pipeline import stages

with stages.project() as project:
    stages.featurize(project, sys.argv[1])
