"""Write a simulated corpus."""

import sys

from ictal.pipeline import stages

with stages.project() as project:
    stages.simulate(project, sys.argv[1])
