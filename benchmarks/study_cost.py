"""Estimate what each study costs with --full on a corpus of the size of TUSZ or SeizeIT1.

python benchmarks/study_cost.py PROJECT

PROJECT was made by `ictal init --study NAME --smoke` with no data, and has been run as far as `dvc
repro split`. The models are timed on its recordings. The large corpora exist only as lists of
recordings with the real ones' totals, since the estimate does no more than count their windows.
"""

import sys
from dataclasses import replace
from pathlib import Path

from tusz_scale import TUSZ, Part, files_of

from ictal.corpora.corpus import Event
from ictal.corpora.vocabulary import TUSZ_TYPES
from ictal.dataset.splits import SplitSettings, split_patients
from ictal.experiments.studies.cost import estimate, fits_of
from ictal.experiments.studies.papers import paper_names, read_paper
from ictal.experiments.studies.settings import Study
from ictal.experiments.studies.smoke import pieces
from ictal.pipeline.cohort import cohort_of, load_dataset
from ictal.pipeline.project import Project
from ictal.signals.recording import Segment

SEIZEIT1 = {"train": Part(42, 458, 182, 182, 4211 * 3600, 182 * 60)}
"""Its seizures are taken to last a minute each."""


def imagined(like, parts):
    for file in files_of(parts):
        part, name = parts[file.part], f"{like.corpus}/{file.patient}"
        length_s, seizure_s = part.duration_s // part.files, part.seizure_s // part.seizures
        onsets_s = [(2 * at + 1) * seizure_s for at in range(file.seizures)]
        yield replace(
            like,
            id=f"{name}/{file.number}",
            patient=name,
            part="test" if file.part == "eval" else file.part,
            segments=[Segment(0, length_s)],
            events=[Event(at, seizure_s, TUSZ_TYPES[file.code], file.code) for at in onsets_s],
        )


def main(root, *names):
    project = Project.find(Path(root))
    simulated = load_dataset(project, whole=True)[0]
    for name in names or paper_names():
        params = read_paper(name).full
        study = Study.parse(params["study"], name)
        records = list(imagined(simulated[0], SEIZEIT1 if name == "eeg-to-ecg" else TUSZ))
        split = split_patients(records, SplitSettings(**params["split"]))
        cohort = cohort_of(project, records, split, study.representative.targets)
        fits = fits_of(study, len(split.folds))
        cost = estimate(fits, cohort, pieces(simulated, study.representative, 3))
        print(f"{name}: {sum(one.folds + one.finals for one in fits):,} fits. {cost}", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
