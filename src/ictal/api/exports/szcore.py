"""Writing an entry for the SzCORE benchmark: a folder from which to build its image."""

import io
import os
import re
import shutil
import subprocess
import sys
import tempfile
from importlib.metadata import packages_distributions, version
from pathlib import Path

import numpy as np
from ruamel.yaml import YAML

from ictal.api.exports import szcore_command
from ictal.core.digest import PACKAGE
from ictal.core.files import atomic_folder, write_text
from ictal.core.messages import IctalError, say
from ictal.core.plugins import FOLDER
from ictal.core.settings import plugins_in
from ictal.detector.lineage import corpora_in
from ictal.experiments.saved import SavedBundle
from ictal.signals.montages import TEN_TWENTY

_SFREQ = 256
_FILL_IN = "FILL-IN"
_ALWAYS = (
    *("joblib", "numpy", "pandas", "pydantic", "safetensors", "scipy", "soxr", "threadpoolctl"),
    "typing_extensions",
)
_IF_IMPORTED = ("braindecode", "sklearn", "sleepecg", "torch", "torch_geometric", "xgboost")
_DOCKERFILE = """\
FROM python:{python}-slim

WORKDIR /app
COPY requirements.txt .
RUN python -m pip install --no-cache-dir --requirement requirements.txt
COPY . .
RUN chmod -R a+rX . && useradd --no-create-home --uid 10001 detector

USER detector
ENV PYTHONDONTWRITEBYTECODE=1 INPUT="" OUTPUT=""
VOLUME ["/data", "/output"]
CMD python -m {command} . "/data/$INPUT" "/output/$OUTPUT"
"""
_README = """\
# An entry for the SzCORE benchmark

`model/` is the detector, with its card, and `ictal/` is the code that runs it. The export ran the
image's command, but the image itself has not been built.

1. In `{stem}.yaml`, replace each `{fill_in}`: the image's address, the authors and the licence.
   Name each of the `datasets` as the benchmark does.
2. Build the image, and try it as the benchmark runs it. The folder `output` must be writable by
   any user.

   ```sh
   docker build --tag IMAGE .
   docker run --network none --volume "$PWD/../data:/data:ro" --volume "$PWD/../output:/output" \\
       --env INPUT=night.edf --env OUTPUT=night.tsv IMAGE
   ```

3. Push the image to a public registry.
4. Add `{stem}.yaml` to the folder `algorithms` of esl-epfl/szcore, in a pull request.
"""


def write_entry(name: str, bundle: SavedBundle, folder: Path) -> None:
    """Write the entry of a bundle whose folder holds nothing else."""
    manifest = bundle.manifest
    if manifest.postprocess is None:
        raise IctalError(f"{name} finds no seizures, as SzCORE asks. Name a detector.")
    stem = re.sub(r"[^A-Za-z0-9_]+", "-", folder.name).strip("-").lower() or "entry"
    with atomic_folder(folder) as draft:
        shutil.copytree(bundle.folder, draft / szcore_command.MODEL, copy_function=shutil.copyfile)
        (draft / szcore_command.MODEL).chmod(0o755)
        for source in PACKAGE.rglob("*.py"):
            (copy := draft / source.relative_to(PACKAGE.parent)).parent.mkdir(0o777, True, True)
            shutil.copyfile(source, copy)
        for plugin in (plugins := plugins_in(manifest)):
            plugin.save(draft / FOLDER)
        write_text(draft / "requirements.txt", _requirements(_imports_of_a_trial(name, draft)))
        python, command = "{}.{}".format(*sys.version_info), szcore_command.__name__
        write_text(draft / "Dockerfile", _DOCKERFILE.format(python=python, command=command))
        write_text(draft / f"{stem}.yaml", _entry(stem, bundle))
        write_text(draft / "README.md", _README.format(stem=stem, fill_in=_FILL_IN))
    if plugins:
        say("warning: add any other package that your plugins import to requirements.txt.")
    say(f"The image has not been built. {folder / 'README.md'} has the steps that are left.")


def _imports_of_a_trial(name: str, folder: Path) -> set[str]:
    """Run the image's command on noise with SzCORE's channels, and return what it imported."""
    import edfio

    walks = np.random.default_rng(0).normal(size=(len(TEN_TWENTY), 30 * _SFREQ)).cumsum(axis=1)
    signals = [
        edfio.EdfSignal(walk, _SFREQ, label=f"{label}-Avg", physical_dimension="uV")
        for walk, label in zip(walks, TEN_TWENTY, strict=True)
    ]
    with tempfile.TemporaryDirectory() as scratch:
        edfio.Edf(signals).write(edf := Path(scratch, "SzCORE's input.edf"))
        python = [sys.executable, "-B", "-X", "importtime", "-m", szcore_command.__name__]
        done = subprocess.run(
            [*python, ".", edf, edf.with_suffix(".tsv")],
            cwd=folder,
            env=os.environ | {"PYTHONIOENCODING": "utf-8"},
            capture_output=True,
            encoding="utf-8",
            errors="replace",
            check=False,
        )
    if done.returncode:
        reason = re.sub(r"(?m)^import time:.*\n", "", done.stderr).replace(scratch + os.sep, "")
        raise IctalError(
            f"{name} cannot score SzCORE's input, which is 19 EEG channels at {_SFREQ} Hz. "
            f"{reason.strip().removeprefix('error: ')[-600:]}"
        )
    return set(re.findall(r"(?m)^import time:.*\| +(\w+)", done.stderr))


def _requirements(imported: set[str]) -> str:
    """Pin the libraries at the versions that are installed here."""
    owners = packages_distributions()
    modules = [*_ALWAYS, *imported.intersection(_IF_IMPORTED)]
    names = sorted({owners.get(module, [module])[0] for module in modules})
    return "".join(f"{name}=={version(name).partition('+')[0]}\n" for name in names)


def _entry(stem: str, bundle: SavedBundle) -> str:
    manifest, text = bundle.manifest, io.StringIO()
    entry = {
        "title": f"{stem}: {manifest.model.name} on {manifest.features.name}, made with ictal",
        "short_title": stem[:20],
        "image": f"{_FILL_IN}/{stem}:{bundle.digest[:8]}",
        "authors": [{"given_names": _FILL_IN, "family_names": _FILL_IN}],
        "license": _FILL_IN,
        "version": bundle.digest,
        "abstract": f"A seizure detector that was trained on {manifest.trained_on}.",
        "datasets": sorted(corpora_in(manifest.trained_on)),
    }
    YAML().dump(entry, text)
    return text.getvalue()
