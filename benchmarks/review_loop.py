"""Detect on half of a noisy seizure-free corpus, reject the false alarms, and train again.

python benchmarks/review_loop.py CORPORA FOLDER

CORPORA has chbmit, siena and guineabissau. A script makes the verdicts: it rejects every detection,
since the corpus is taken to be seizure-free. It marks nothing as read, so only those are learnt.
"""

import shutil
import sys
from pathlib import Path

from ruamel.yaml import YAML

import ictal
from ictal.core.digest import file_sha256, seed_from
from ictal.core.tools import dvc
from ictal.dataset.verdicts import Verdict, recording_key
from ictal.detector.detection import spans_in
from ictal.pipeline.project import Project
from ictal.report.markdown import table
from ictal.scoring.results import DetectionMetrics, format_false_alarms, format_metric

EXPERIMENT = "roaming"


def edit(root, change):
    yaml = YAML()
    change(params := yaml.load(root / "params.yaml"))
    yaml.dump(params, root / "params.yaml")


def only_roaming(params):
    params["split"]["folds"] = 3
    for name in set(params["experiments"]) - {EXPERIMENT}:
        del params["experiments"][name]


def measured(root, others):
    """Train, and return a column of the table."""
    dvc(root, "repro", f"evaluate@{EXPERIMENT}")
    run = Project(root).run(EXPERIMENT)
    found = ictal.evaluate(others, model=run.bundle, project=root)["results"]
    free, cv, test = DetectionMetrics.parse(found, others).background, *run.results.splits.values()
    seizures = [f"{own.metrics[own.shipped('hits')]} of {own.data.seizures}" for own in (cv, test)]
    alarms = format_false_alarms(free.false_alarms, free.duration_s)
    return [alarms, *seizures, format_metric(test.metrics["auroc"]), f"{cv.threshold:.3f}"]


def reject_all(root, folder):
    project, count = Project(root), 0
    run = project.run(EXPERIMENT)
    detector, said = ictal.load_detector(run.bundle), {"reader": "review_loop.py", "by": "script"}
    for file in sorted(folder.rglob("*.edf")):
        for span in spans_in(detector.detect(file).events).tolist():
            verdict = Verdict(
                kind="rejected", span=span, reason="other", model=run.results.bundle, **said
            )
            project.verdicts.add(recording_key([file_sha256(file)]), verdict)
            count += 1
    return count


def main(corpora, home):
    people = sorted((corpora / "guineabissau").glob("*/"), key=lambda one: seed_from(one.name))
    for at, person in enumerate(people):
        shutil.copytree(person, home / ("reviewed", "others")[at % 2] / person.name)
    root = ictal.init(home / "project", data=corpora / "chbmit", test=corpora / "siena")
    edit(root, only_roaming)
    before = measured(root, home / "others")
    print(f"A script rejected {reject_all(root, home / 'reviewed')} detections.\n")
    edit(root, lambda params: params["corpora"].update(reviewed={"role": "train"}))
    ictal.init(root, data=home / "reviewed")
    after = measured(root, home / "others")
    rows = ["False alarms on the other people", "CHB-MIT seizures found", "Siena seizures found"]
    rows += ["Siena AUROC", "Threshold"]
    print(table(["", "Before", "After"], zip(rows, before, after, strict=True)))


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    main(*(Path(one).resolve() for one in sys.argv[1:]))
