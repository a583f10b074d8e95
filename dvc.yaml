# `lib` links to the ictal package, so each stage depends on the code that it uses.
stages:
  simulate:
    foreach: ${simulate}
    do:
      cmd: python stages/simulate.py "${key}"
      deps: ["build/listings/${key}/files.json", stages/simulate.py, lib/core, lib/corpora, lib/pipeline]
      params: ["simulate.${key}"]
      outs: ["data/${key}": {cache: false}, "build/listings/${key}/simulated.json"]

  # DVC would miss a change under a linked subfolder of a corpus, so ictal lists the files for it,
  # and the digests of the bundles that experiments start from.
  # This stage runs first. In the copy that `dvc exp` makes, it also links the code and the data.
  list:
    foreach: ${corpora}
    do:
      cmd: python stages/list.py "${key}"
      always_changed: true
      outs: ["build/listings/${key}/files.json", "build/runners/${key}.json", "build/parents/${key}.json"]

  ingest:
    foreach: ${corpora}
    do:
      cmd: python stages/ingest.py "${key}"
      deps: ["build/listings/${key}",
             stages/ingest.py, lib/core, lib/signals, lib/corpora, lib/dataset, lib/pipeline]
      params: ["corpora.${key}"]
      outs: ["build/catalogs/${key}"]

  validate:
    cmd: python stages/validate.py
    deps: [build/catalogs,
           stages/validate.py, lib/core, lib/signals, lib/corpora, lib/dataset, lib/pipeline]
    params: [corpora, validation]
    outs: [build/dataset, reports/validation.json: {cache: false}]

  split:
    cmd: python stages/split.py
    deps: [build/dataset,
           stages/split.py, lib/core, lib/signals, lib/corpora, lib/dataset, lib/pipeline]
    params: [split]
    outs: [build/split.json]

  featurize:
    foreach: ${experiments}
    do:
      cmd: python stages/featurize.py "${key}"
      deps: [build/dataset, constraints.txt, plugins,
             stages/featurize.py, lib/core, lib/signals, lib/dataset, lib/features, lib/training,
             lib/experiments, lib/pipeline]
      params: ["experiments.${key}.montage", "experiments.${key}.features"]
      outs: ["build/features/${key}.json"]

  tune:
    foreach: ${experiments}
    do:
      cmd: python stages/tune.py "${key}"
      deps: [build/dataset, build/split.json, "build/features/${key}.json", constraints.txt, plugins,
             build/parents,
             stages/tune.py, lib/core, lib/signals, lib/corpora, lib/dataset, lib/features,
             lib/scoring, lib/models, lib/training, lib/detector, lib/experiments, lib/pipeline]
      params: ["experiments.${key}"]
      outs: ["build/tuning/${key}.json"]

  train:
    foreach: ${experiments}
    do:
      cmd: python stages/train.py "${key}"
      deps: [build/dataset, build/split.json, "build/features/${key}.json",
             "build/tuning/${key}.json", constraints.txt, plugins, build/parents,
             stages/train.py, lib/core, lib/signals, lib/corpora, lib/dataset, lib/features,
             lib/scoring, lib/models, lib/training, lib/detector, lib/experiments, lib/pipeline]
      params: ["experiments.${key}"]
      outs: ["build/models/${key}"]

  evaluate:
    foreach: ${experiments}
    do:
      cmd: python stages/evaluate.py "${key}"
      deps: [build/dataset, build/split.json, "build/models/${key}",
             stages/evaluate.py, lib/core, lib/signals, lib/corpora, lib/dataset, lib/features,
             lib/scoring, lib/models, lib/training, lib/detector, lib/report, lib/experiments,
             lib/pipeline]
      outs: ["build/evaluation/${key}", "reports/results/${key}.json": {cache: false}]

  promote:
    cmd: python stages/promote.py
    deps: [build/models, build/runners, reports/results,
           stages/promote.py, lib/core, lib/scoring, lib/report, lib/experiments, lib/pipeline]
    params: [experiments, promotion, gate.rules]
    outs: [build/promotion.json: {cache: false}]

  report:
    cmd: python stages/report.py
    deps: [reports/results, stages/report.py, lib/core, lib/scoring, lib/report, lib/pipeline]
    params: [experiments]
    outs: [reports/summary.md: {cache: false}, reports/plots, reports/metrics.json: {cache: false}]
    metrics: [reports/main_metrics.json: {cache: false}]

  page:
    cmd: python stages/page.py
    deps: [build/promotion.json, build/models, build/dataset, build/split.json, reports/results,
           reports/summary.md, reports/validation.json,
           stages/page.py, lib/core, lib/scoring, lib/report, lib/experiments, lib/pipeline]
    outs: [reports/index.html: {cache: false}]

plots:
  - reports/plots/roc.json:
      {template: stages/curves.json, x: false_positive_rate, y: sensitivity}
  - reports/plots/precision_recall.json:
      {template: stages/curves.json, x: sensitivity, y: precision}
  - reports/plots/false_alarms.json:
      {template: stages/curves.json, x: false_alarms, y: event_sensitivity}
  - reports/plots/sensitivity_by_threshold.json:
      {template: stages/curves.json, x: threshold, y: event_sensitivity}
  - reports/plots/false_alarms_a_day.json:
      {template: stages/curves.json, x: fp_per_day, y: event_sensitivity}
  - reports/plots/precision_by_threshold.json:
      {template: stages/curves.json, x: threshold, y: event_precision}
  - reports/plots/calibration.json:
      {template: stages/curves.json, x: score, y: seizure_share}
  - reports/plots/patients.json:
      {template: stages/curves.json, x: rank, y: auroc}
