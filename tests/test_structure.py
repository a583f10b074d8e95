"""What docs/architecture.md promises, beyond the layers that import-linter holds."""

import ast
import re
from graphlib import TopologicalSorter

from helpers import ROOT
from ruamel.yaml import YAML

from ictal.core.digest import PACKAGE, used_by
from ictal.scoring.tasks import TASKS

SOURCES = {
    ".".join(["ictal", *file.relative_to(PACKAGE).with_suffix("").parts]): file.read_text("utf-8")
    for file in PACKAGE.rglob("*.py")
}
RELEASED = ROOT / "tests/stored/release-0.1"
TASK_NAMES = {*TASKS, "DETECTION", "TARGETED_DETECTION", "ECG_DETECTION", "SEIZURE_TYPE"}
RESULT_TYPES = {"DetectionMetrics", "ClassificationMetrics", "Detection", "Classification"}


def branches_on_the_task(source):
    """Yield the conditions that name a task or a type of results, or ask if there are classes."""

    def words(node):
        names = {one.id for one in ast.walk(node) if isinstance(one, ast.Name)} - set(TASKS)
        return names - {"classes"} | {
            one.value for one in ast.walk(node) if isinstance(one, ast.Constant)
        }

    def is_classes(node):
        if isinstance(node, ast.UnaryOp | ast.BoolOp):
            return any(map(is_classes, ast.iter_child_nodes(node)))
        return isinstance(node, ast.Attribute) and node.attr == "classes"

    for node in ast.walk(ast.parse(source)):
        compares = isinstance(node, ast.Compare | ast.MatchValue | ast.MatchClass)
        if isinstance(node, ast.Call) and ast.unparse(node.func) in ("isinstance", "issubclass"):
            compares = True
        if compares and words(node) & (TASK_NAMES | RESULT_TYPES | {"classes"}):
            yield ast.unparse(node)
        if isinstance(node, ast.If | ast.IfExp) and is_classes(node.test):
            yield ast.unparse(node.test)


def test_the_scan_finds_each_way_of_asking_for_the_task():
    source = """
if self.classes: pass
x = 1 if not a.classes else 2
task == "seizure-type", task is ECG_DETECTION, "classes" in cv, isinstance(cv, DetectionMetrics)
spec.classes == 2, TASKS[task].scorer
"""
    assert len(list(branches_on_the_task(source))) == 6


def test_only_the_tasks_ask_which_task_it_is():
    found = {
        (name, condition)
        for name, source in SOURCES.items()
        if not name.startswith(("ictal.scoring.tasks", "ictal.experiments.tasks"))
        for condition in branches_on_the_task(source)
    }
    assert found == {
        ("ictal.scoring.results", "'classes' in keys"),  # JSON becomes one type or the other here.
        ("ictal.detector.classifier", "not manifest.classes"),  # It refuses a detector's bundle.
        ("ictal.experiments.settings", "key.split('.')[0] in ('classes', 'leaky_split')"),
    }


def test_no_imports_run_in_a_circle_even_late_ones():
    def imports(source):
        for node in ast.walk(ast.parse(source)):
            if isinstance(node, ast.ImportFrom):
                for one in node.names:
                    inner = f"{node.module}.{one.name}"
                    yield next((m for m in (inner, node.module) if m in graph), None)

    graph = {name.removesuffix(".__init__"): source for name, source in SOURCES.items()}
    edges = {name: set(filter(None, imports(source))) for name, source in graph.items()}
    assert "ictal.training.loop" in edges["ictal.training.strategies.supervised"]
    TopologicalSorter(edges).prepare()


def test_untyped_dictionaries_stay_few():
    assert len(re.findall(r"(dict|Mapping)\[str, Any\]", "".join(SOURCES.values()))) <= 30


def test_the_stages_use_only_packages_that_released_projects_watch():
    """A released dvc.yaml would not notice a change in any other package."""
    stages = YAML(typ="safe").load(RELEASED / "project/dvc.yaml")["stages"]
    watched = {
        name: {dep[4:] for dep in stage.get("do", stage)["deps"] if dep.startswith("lib/")}
        for name, stage in stages.items()
    }

    def packages(*modules):
        return {name.split(".")[1] for name in used_by(*(f"ictal.{one}" for one in modules))}

    assert packages("pipeline.stages") == set().union(*watched.values())
    for stage, modules in {
        "ingest": ["corpora.layouts", "dataset.catalog"],
        "validate": ["dataset.validation"],
        "split": ["dataset.splits"],
        "tune": ["experiments.tuning"],
        "train": ["experiments.train"],
        "evaluate": ["experiments.evaluate", "pipeline.tracking"],
    }.items():
        assert packages(*modules) <= watched[stage], stage
