  # `ictal init --study` puts this stage into dvc.yaml. Its cells are cached one by one.
  study:
    cmd: python stages/study.py
    deps: [build/dataset, build/split.json, constraints.txt, plugins,
           stages/study.py, lib/core, lib/signals, lib/corpora, lib/dataset, lib/features,
           lib/scoring, lib/models, lib/training, lib/detector, lib/report, lib/experiments,
           lib/pipeline]
    params: [study, split, promotion, gate.rules]
    outs: [build/cells, "build/models/${study.name}", "build/evaluation/${study.name}",
           reports/results/cells: {cache: false},
           "reports/results/${study.name}.json": {cache: false},
           reports/study.md: {cache: false}, reports/study: {cache: false}]
