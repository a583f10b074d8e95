"""Read a corpus into a catalog."""

import sys

from ictal.pipeline import stages

with stages.project() as project:
    stages.ingest(project, sys.argv[1])
