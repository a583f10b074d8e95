"""Train an experiment's folds and its bundle."""

import sys

from ictal.pipeline import stages

with stages.project() as project:
    stages.train(project, sys.argv[1])
