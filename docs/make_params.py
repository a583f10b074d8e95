"""Print docs/params.md, from the settings' own types and docstrings. Run it with `make docs`."""

import ast
import inspect
import json
import textwrap
from collections.abc import Iterator
from typing import Literal, get_args, get_origin

from pydantic import BaseModel
from pydantic.fields import FieldInfo

from ictal.core.parallel import Compute
from ictal.corpora.corpus import CorpusSettings
from ictal.corpora.simulator.corpus import Simulation
from ictal.dataset.splits import LeakySplit, SplitSettings
from ictal.dataset.validation import Validation
from ictal.experiments.registry.gate import Gate, Rule
from ictal.experiments.registry.promotion import Promotion
from ictal.experiments.settings import Dimension, Experiment, Search
from ictal.experiments.studies.settings import Best, Fitting, Study, Table
from ictal.features.base import FEATURES
from ictal.models.base import MODELS
from ictal.pipeline.params import Params
from ictal.scoring.postprocess import STEPS
from ictal.scoring.tasks import BY_SECOND, CLASSIFYING, DETECTING
from ictal.signals.montages import MONTAGES
from ictal.training.augment import AUGMENTATIONS
from ictal.training.losses import LOSSES
from ictal.training.samplers import SAMPLERS
from ictal.training.settings import STRATEGIES, Optimizer

BLOCKS = {
    "Top level": Params,
    "`simulate.<name>`": Simulation,
    "`corpora.<name>`": CorpusSettings,
    "`validation`": Validation,
    "`split`": SplitSettings,
    "`experiments.<name>`": Experiment,
    "`experiments.<name>.optimizer`": Optimizer,
    "`experiments.<name>.search`": Search,
    "`experiments.<name>.search.space.<key>`": Dimension,
    "`experiments.<name>.leaky_split`": LeakySplit,
    "`study`": Study,
    "`study.tables.<name>`": Table,
    "`study.tables.<name>.best`": Best,
    "`study.fitted.<key>`": Fitting,
    "`promotion`": Promotion,
    "`gate`": Gate,
    "`gate.rules.<metric>`": Rule,
    "`compute`": Compute,
}
PARTS = {
    "montage": MONTAGES,
    "features": FEATURES,
    "model": MODELS,
    "loss": LOSSES,
    "augment": AUGMENTATIONS,
    "sampler": SAMPLERS,
    "training": STRATEGIES,
    "postprocess": STEPS,
}
INTRO = f"""\
# Params

`make docs` writes this page from the code.

A part is written as its name (`montage: tcp`), or as a block with its options
(`montage: {{name: tcp, min_channels: 16}}`). `augment` and `postprocess` are lists of parts.

The metrics for `search`, `study`, `promotion` and `gate` are, for detection,
{", ".join(f"`{m}`" for m in DETECTING.metrics)}. `ecg-detection` adds
{", ".join(f"`{m}`" for m in BY_SECOND)}. For `seizure-type` they are
{", ".join(f"`{m}`" for m in CLASSIFYING.metrics)}.
"""


def described(settings: type[BaseModel], key: str) -> str:
    """Find the docstring under a field. An undocumented one is an error."""
    for owner in settings.__mro__[: settings.__mro__.index(BaseModel)]:
        (definition,) = ast.parse(textwrap.dedent(inspect.getsource(owner))).body
        for field, text in zip(definition.body, definition.body[1:], strict=False):
            if (
                isinstance(field, ast.AnnAssign)
                and field.target.id == key
                and isinstance(text, ast.Expr)
            ):
                return " ".join(text.value.value.split())
    raise LookupError(f"{settings.__name__}.{key} has no docstring.")


def default(field: FieldInfo) -> str:
    if field.is_required():
        return "required"
    value = {} if field.default_factory else field.default
    return "" if value is None else f"`{json.dumps(value).replace(chr(34), '')}`"


def section(title: str, settings: type[BaseModel]) -> Iterator[str]:
    yield f"\n{title}\n"
    if about := inspect.cleandoc(settings.__doc__ or ""):
        yield f"{about}\n"
    fields = {key: field for key, field in settings.model_fields.items() if key != "name"}
    if fields:
        yield "| Key | Default | Meaning |\n|---|---|---|"
    for key, field in fields.items():
        values = get_args(field.annotation) if get_origin(field.annotation) is Literal else ()
        allowed = f" One of {', '.join(f'`{value}`' for value in values)}." if values else ""
        yield f"| `{key}` | {default(field)} | {described(settings, key)}{allowed} |"


lines = [INTRO]
for title, settings in BLOCKS.items():
    lines += section(f"## {title}", settings)
for key, registry in PARTS.items():
    lines.append(f"\n## Parts for `{key}`\n")
    for name in registry.builtin:
        lines += section(f"### `{name}`", registry.find(name))
print("\n".join(lines).replace("\n\n\n", "\n\n").rstrip())
