"""Train detectors of the pretrained one's design that have never seen some of the people.

python benchmarks/tailoring/parents.py PROJECT

PROJECT is the one that `pretrained/train.py` makes. The other scripts in this folder start from
these bundles, which are written to PROJECT/parents. A stopped run resumes.
"""

import sys
import tempfile
from functools import partial
from pathlib import Path

from ictal.api.template import default_params
from ictal.core.digest import seed_from
from ictal.dataset.records import Patients, of_seizure_corpora
from ictal.detector.bundle import save_bundle
from ictal.detector.lineage import TrainingData
from ictal.experiments.evaluate import raw_scores
from ictal.experiments.saved import SavedBundle
from ictal.experiments.settings import Experiment
from ictal.experiments.tasks import task_of
from ictal.pipeline.cohort import load_cohort
from ictal.pipeline.project import Project
from ictal.scoring.operating_point import Scored
from ictal.scoring.reference import Reference
from ictal.training.job import Job

EXPERIMENT = "roaming"
TUNED = 8
"""The most patients that the learning curve fine-tunes on."""


class Bench:
    def __init__(self, root):
        self.project = Project.find(Path(root))
        cohort = load_cohort(self.project, ())
        self.trainer, self.folds, self.test = cohort.trainer, cohort.split.folds, cohort.test
        self.experiment = self.project.experiment(EXPERIMENT)

    def of_fold(self, at, kind="fold"):
        """The parent that saw neither the fold's patients nor its seizure-free laboratory."""
        return self.project.root / "parents" / f"{kind}-{at + 1}"

    def of_third(self, at):
        return self.project.root / "parents" / f"third-{at + 1}"

    def left_out(self, at):
        """A fold's CHB-MIT recordings, and those of its seizure-free laboratory."""
        records = self.folds[at].held_out.select(self.trainer.records)
        return of_seizure_corpora(records), [record for record in records if record.background]

    def scored(self, folder, records):
        bundle, trainer = SavedBundle.at(folder, None), self.trainer
        raw = raw_scores(bundle, records, trainer.data, trainer.cache, trainer.compute)
        return Scored.of(Reference(records), raw, bundle.experiment.chain)

    def thirds(self):
        """Three times: the patients to score, those to fine-tune on, and the parent's."""
        patients = {record.patient for record in of_seizure_corpora(self.trainer.records)}
        order, found = sorted(patients, key=seed_from), []
        for at in range(3):
            low, high = (round(len(order) * edge / 3) for edge in (at, at + 1))
            rest = order[high:] + order[:low]
            found.append((order[low:high], rest[:TUNED], rest[TUNED:]))
        return found


def _fit(trainer, item):
    folder, experiment, people, threshold = item
    records, dataset = people.select(trainer.records), trainer.dataset(experiment)
    windows = dataset.windows(dataset.for_training(records))
    fitted = Job(experiment, windows, None, None, seed_from(folder.name), "cpu").run()
    manifest = task_of(experiment).manifest(records, threshold)
    with tempfile.TemporaryDirectory() as weights:
        fitted.predictor.save(Path(weights))
        save_bundle(folder, manifest, Path(weights), TrainingData.of(records, (), None))


def main(root):
    bench, items = Bench(root), []
    trainer, roaming = bench.trainer, bench.experiment
    trees = Experiment.parse(dict(default_params()["experiments"]["band-power"]), "band-power")
    for kind, experiment in (("fold", roaming), ("trees", trees)):
        todo = {bench.of_fold(at, kind): fold for at, fold in enumerate(bench.folds)}
        todo = {folder: fold for folder, fold in todo.items() if not folder.is_dir()}
        # As in the pipeline, the threshold comes from a model that left the validation people out.
        first = experiment.with_values({"training.refit": False})
        scored = trainer.cross_validate([(first, fold) for fold in todo.values()])
        for (folder, fold), own in zip(todo.items(), scored, strict=True):
            items.append((folder, experiment, fold.train | fold.validation, own.threshold))
    free = Patients(record.patient for record in trainer.records if record.background)
    half = roaming.chain.at(0.5).fixed  # The curve is of AUROC, which needs no threshold.
    for at, (_, _, own) in enumerate(bench.thirds()):
        if not bench.of_third(at).is_dir():
            items.append((bench.of_third(at), roaming, Patients(own) | free, half))
    trainer.compute.map(partial(_fit, trainer), items, "Parents", networks=True)


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    main(sys.argv[1])
