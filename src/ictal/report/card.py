"""A version's model card."""

from collections.abc import Mapping
from typing import Any

from ictal.report import summary
from ictal.report.captions import cv_caption
from ictal.report.markdown import bullets, document, text
from ictal.training.recipe import Recipe


def model_card(title: str, results: Mapping[str, Any], recipe: Recipe) -> str:
    name, targets = results["experiment"], " or ".join(recipe.targets)
    job = f"finds {targets} seizures" if targets else "finds seizures"
    if recipe.classes:
        job = f"gives a seizure one of the classes {', '.join(results['cv']['classes']['names'])}"
    origin = f"cell {results['cell']['name']} of the study" if "cell" in results else "experiment"
    about = (
        f"The {origin} {name}: the model {recipe.model.name} on the features "
        f"{recipe.features.name}. It {job}. Trained on {cv_caption(results)}. The final weights "
        "were fitted on all of those patients, and on no test patient."
    )
    return document(
        f"# {title}",
        text(about),
        summary.leaderboard({name: results}).rstrip(),
        "## Input",
        bullets(_needs(results, recipe)),
        "## Limits",
        bullets(_limits(results, recipe)),
    )


def _needs(results: Mapping[str, Any], recipe: Recipe) -> list[str]:
    montage, features = recipe.montage, recipe.features
    rate = f"Any rate from {features.SLOWEST_HZ:g} Hz" if features.SLOWEST_HZ else "Any rate"
    lines = [
        f"Channels: {montage.needs}.",
        f"{rate}, in microvolts. It is resampled to {features.sfreq:g} Hz, so a slower recording "
        "lacks frequencies that the model may rely on.",
        f"Each answer sees {recipe.span_s:g} s of signal, before any smoothing.",
    ]
    if threshold := results["threshold"]:
        lines.append(f"The threshold is {threshold['value']:.3f}: {threshold['reason']}.")
    if plugin := recipe.model.PLUGIN:
        lines.append(f"It runs your own code, {plugin.file}, of which this version keeps a copy.")
    return lines


def _limits(results: Mapping[str, Any], recipe: Recipe) -> list[str]:
    cv, test = results["cv"], results["test"]
    lines = ["It is for research, and is not a medical device."]
    if "simulated" in cv["data"]["corpus"]:
        lines.append("It learnt from simulated data, whose figures say nothing of real patients.")
    if not test or _corpora(test) <= _corpora(cv):
        lines.append(
            "When registered, it had not been tested on another corpus. Expect less there."
        )
    aurocs = [row["auroc"] for row in cv["patients"].values() if row.get("auroc") is not None]
    if aurocs:
        lines.append(f"AUROC by patient runs from {min(aurocs):.2f} to {max(aurocs):.2f}.")
    kinds = cv.get("by_type", {}).items()
    weak = [
        f"{k} ({v['hits']} of {v['seizures']})" for k, v in kinds if 2 * v["hits"] < v["seizures"]
    ]
    if weak:
        lines.append(f"It found under half of the seizures of these types: {', '.join(weak)}.")
    if recipe.model.HOLDS_PATIENT_DATA:
        lines.append("Its bundle holds features of the training patients. Share it as such.")
    return lines


def _corpora(part: Mapping[str, Any]) -> set[str]:
    return {name.partition(" (")[0] for name in part["data"]["corpus"].split(" + ")}
