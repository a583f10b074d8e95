"""Loaded by Python in each process of a test, to `kill -9` its group at an exact point.

It dies just before the KILL_COUNT-th file operation whose script and target match KILL_AT. Those
that went through are listed in KILL_JOURNAL.
"""

import os
import re
import signal
import sys
from itertools import count

pattern, seen = re.compile(os.environ["KILL_AT"]), count(1)
journal = os.open(os.environ["KILL_JOURNAL"], os.O_WRONLY | os.O_APPEND | os.O_CREAT)


def watch(event, arguments):
    if event in ("os.rename", "shutil.copyfile"):
        target = str(arguments[1])
        matches = pattern.search(f"{sys.argv[0]} {target}")
        if matches and next(seen) == int(os.environ["KILL_COUNT"]):
            os.killpg(0, signal.SIGKILL)
        os.write(journal, f"{target}\n".encode())


sys.addaudithook(watch)
