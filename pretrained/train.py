"""Train the pretrained detector through the ordinary pipeline, and put it into the package.

python pretrained/train.py CORPORA PROJECT

CORPORA has a folder for each corpus. PROJECT is a new folder, or that of an earlier run to resume.
"""

import shutil
import sys
from pathlib import Path

from ruamel.yaml import YAML

import ictal
from ictal.core.files import atomic, write_text
from ictal.core.messages import exit_on_error
from ictal.core.tools import dvc
from ictal.detector.bundle import PRETRAINED, PRETRAINED_BUNDLE
from ictal.experiments.studies.settings import merged
from ictal.pipeline.project import Project
from ictal.report.summary import model_card

HERE = Path(__file__).parent
EXPERIMENT = "roaming"
BACKGROUND = ("eegmat", "eegmat2", "guineabissau", "muse", "assorted")


def main(corpora: Path, root: Path) -> None:
    background = [corpora / name for name in BACKGROUND]
    root = ictal.init(root, data=corpora / "chbmit", test=corpora / "siena", background=background)
    project, yaml = Project(root), YAML(typ="safe", pure=True)
    params = merged(yaml.load(project.params_file), yaml.load(HERE / "params.yaml"))
    yaml.dump(
        params | {"experiments": {EXPERIMENT: params["experiments"][EXPERIMENT]}},
        project.params_file,
    )
    print(f"Running `dvc repro` in {root}. It takes about 10 minutes on 2 cores.", file=sys.stderr)
    dvc(root, "repro")
    run = project.run(EXPERIMENT)
    card = model_card(PRETRAINED, run.results, run.experiment)
    with atomic(PRETRAINED_BUNDLE) as draft:
        shutil.copytree(run.bundle, draft, copy_function=shutil.copyfile)
        write_text(draft / "README.md", card + (HERE / "card.md").read_text(encoding="utf-8"))
    print(card)


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    with exit_on_error():
        main(*map(Path, sys.argv[1:]))
