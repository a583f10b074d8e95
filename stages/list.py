"""List a corpus's files."""

import sys

from ictal.pipeline import stages

with stages.project() as project:
    stages.list_files(project, sys.argv[1])
