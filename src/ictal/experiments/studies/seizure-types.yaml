citation: >-
  Roy, Asif, Tang and Harrer, "Seizure Type Classification Using EEG Signals and Machine Learning:
  Setting a Benchmark"
data: >-
  Seven types in TUSZ, as 20 TCP channels. The folds by seizure are on v1.4.0, and those by patient
  on v1.5.2. It does not say whether its F1 counts windows or seizures.
departures:
  - Weighted F1 is not divided by 7, as the paper's formula has it but its figures do not.
  - Test patients stay apart, where the paper pools the parts of TUSZ. To pool them too, set
    split.test_patients to false. That matters for the two types that have only 3 patients.
  - The folds by seizure are blocks in file order, as in the authors' code, and tend to keep a
    patient's seizures together. The paper says that it assigns them at random. The level shuffled
    does that, and --full shows it beside the others.
  - The paper describes one search, scored on the same folds. The level unnested does that, and is
    optimistic. With --full the two figures use it, as they only choose rows. For Tables 3 and 4,
    each fold's settings are searched for within its training patients.
  - Both kinds of fold are made from one corpus, where the paper takes two versions of TUSZ.
  - A seizure gets the class with the highest mean probability over its windows. Weighted F1 is
    given both by seizure and by window.
  - Spectra start at the first bin above 0 Hz, as in the authors' code, where the paper says 1 Hz.
    Signals are resampled with a filter, where that code uses the Fourier transform.
  - Patients are placed in folds rarest type first, each where that type is scarcest. The authors
    shuffled them, with a seed picked for even folds.
  - Method 2 is in the form of the authors' code, which adds the signal's own correlations and the
    spectra to what the paper describes.
  - A seizure shorter than a window is not trained on, but is padded and scored. The authors drop it.
  - Optuna takes the place of Hyperopt. The paper gives no ranges, so they follow hyperopt-sklearn's,
    without the Minkowski metric. The learning rate of the ResNet's last layer is tuned too.
  - k-NN and SGD see standardised features, and the ResNet sees each window as a grey picture, on
    one scale for all windows. The paper is silent on both.
  - k-NN, SGD and XGBoost train on at most training.max_gb of windows, drawn at random. A table
    says so where that applies.
  - Each split chooses its own best four settings, by the better of k-NN and SGD.

seizure_types:  # Table 2: seizures, and their seconds
  sz_foc: [1836, 121139]
  sz_gen: [583, 59717]
  sz_foc_ia: [367, 36321]
  sz_gen_nm: [99, 852]
  sz_gen_m_tonic: [62, 1204]
  sz_gen_m_tonicClonic: [48, 5548]
  sz_foc_a: [52, 2146]
  sz_gen_nm_myoclonic: [3, 1312]
published:
  best-by-seizure:
    lead: "Published, for the rows that did best on the paper's data:"
    rows:
      - [spectra, f48, w1, o75, 0.884, 0.695, 0.817, 0.714]
      - [spectra, f24, w1, o75, 0.883, 0.621, 0.844, 0.722]
      - [spectra, f96, w1, o75, 0.880, 0.724, 0.745, 0.718]
      - [spectra, f24, w1, o50, 0.879, 0.604, 0.766, 0.713]
      - [correlations, f48, w1, o75, 0.901, 0.807, 0.851, null]
      - [correlations, f24, w1, o75, 0.900, 0.783, 0.858, null]
      - [correlations, f24, w1, o50, 0.895, 0.752, 0.819, null]
      - [correlations, f96, w1, o75, 0.890, 0.806, 0.866, null]
    columns: [knn, sgd, xgboost, resnet]
  best-by-patient:
    lead: "Published, for the rows that did best on the paper's data:"
    rows:
      - [spectra, f96, w1, o75, 0.466, 0.432, 0.561, 0.524]
      - [spectra, f24, w1, o75, 0.437, 0.384, 0.559, 0.530]
      - [spectra, f48, w1, o75, 0.467, 0.407, 0.526, 0.525]
      - [spectra, f24, w1, o50, 0.423, 0.390, 0.512, 0.504]
      - [correlations, f48, w1, o75, 0.401, 0.469, 0.542, null]
      - [correlations, f96, w1, o75, 0.418, 0.459, 0.535, null]
      - [correlations, f24, w1, o50, 0.392, 0.452, 0.530, null]
      - [correlations, f24, w1, o75, 0.412, 0.462, 0.524, null]
    columns: [knn, sgd, xgboost, resnet]
  grid-by-seizure:
    note: The paper finds 24 and 48 Hz best, with short windows and more overlap.
  grid-by-patient:
    note: The paper finds 24 and 48 Hz best, with short windows and more overlap.

# `ictal detect --types` needs a detector to find the events.
keeps: [band-power]

adapt: [classes, montage, {name: seizure-window, axis: window}, {name: band, axis: f_max}, folds]

full:
  split: {folds: 3, seed: 0}
  study:
    bundles: winner
    base:
      task: seizure-type
      montage: tcp
      features: {sfreq: 250}
      seed: 0
    axes:
      split:
        patient: {}
        leaky:
          leaky_split: {by: seizure, folds: 5}
        shuffled:
          leaky_split: {by: seizure, folds: 5, shuffle: true}
      method:
        spectra:
          features: {name: log10-spectra}
        correlations:
          features: {name: correlations, form: code}
      f_max:
        f12: {features: {f_max: 12}}
        f24: {features: {f_max: 24}}
        f48: {features: {f_max: 48}}
        f64: {features: {f_max: 64}}
        f96: {features: {f_max: 96}}
      window:
        w1: {features: {frame_s: 1}}
        w2: {features: {frame_s: 2}}
        w4: {features: {frame_s: 4}}
        w8: {features: {frame_s: 8}}
        w16: {features: {frame_s: 16}}
      overlap:
        o50: {overlap: 0.5}
        o75: {overlap: 0.75}
      tuning:
        untuned:
          search: {trials: 0}
        tuned:
          search: {trials: 100, nested: true}
        unnested:
          search: {trials: 100, nested: false}
      model:
        knn:
          model: {name: knn}
          search:
            space:
              model.k: {low: 1, high: 50, log: true}
              model.weights: {choices: [uniform, distance]}
              model.metric: {choices: [euclidean, manhattan, chebyshev]}
        sgd:
          model: {name: sgd}
          search:
            space:
              model.loss: {choices: [hinge, log_loss, modified_huber]}
              model.penalty: {choices: [l2, l1, elasticnet]}
              model.alpha: {low: 0.000001, high: 0.1, log: true}
              model.l1_ratio: {low: 0, high: 1}
              model.lr: {low: 0.00001, high: 0.1, log: true}
        xgboost:
          model: {name: xgboost}
          search:
            space:
              model.trees: {low: 100, high: 6000, log: true}
              model.max_depth: {low: 1, high: 10}
              model.learning_rate: {low: 0.0001, high: 0.5, log: true}
              model.gamma: {low: 0.0001, high: 5, log: true}
              model.min_child_weight: {low: 1, high: 100, log: true}
              model.subsample: {low: 0.5, high: 1}
              model.colsample_bytree: {low: 0.5, high: 1}
              model.reg_alpha: {low: 0.0001, high: 1, log: true}
              model.reg_lambda: {low: 1, high: 4, log: true}
        resnet:
          model: {name: resnet-50, weights: timm/resnet50.a1_in1k, size: 224, black_and_white: [0.5, 4]}
          sampler: {name: balanced-batches, min_windows: 20000}
          optimizer: {epochs: 20, batch_size: 56, schedule: cosine}
          search:
            space:
              optimizer.lr: {low: 0.0001, high: 0.01, log: true}
              optimizer.weight_decay: {low: 0, high: 0.1}
    tables:
      both-splits:
        title: Each split, with nothing tuned or chosen
        rows: [method, model]
        columns: split
        fixed: {f_max: f24, window: w1, overlap: o75, tuning: untuned}
        also: [window_weighted_f1, macro_f1]
      nesting:
        title: What a search gains from being scored on its own folds
        rows: [method, model]
        columns: tuning
        only: {model: [knn, sgd, xgboost]}
        fixed: {split: patient, f_max: f24, window: w1, overlap: o75}
      best-by-seizure:
        title: "Table 3: the best settings, in leaky folds by seizure"
        rows: [method, f_max, window, overlap]
        columns: model
        fixed: {split: leaky, tuning: tuned}
        best: {of: grid-by-seizure, rows: 4, per: method}
        also: [window_weighted_f1]
      best-by-patient:
        title: "Table 4: the best settings, in folds by patient"
        rows: [method, f_max, window, overlap]
        columns: model
        fixed: {split: patient, tuning: tuned}
        best: {of: grid-by-patient, rows: 4, per: method}
        also: [window_weighted_f1]
      grid-by-seizure:
        title: "Figure 1: what each setting does, in leaky folds by seizure"
        rows: [method, f_max, window, overlap]
        columns: model
        only: {model: [knn, sgd]}
        fixed: {split: leaky, tuning: unnested}
        summarise: [f_max, window, overlap]
      grid-by-patient:
        title: "Figure 2: what each setting does, in folds by patient"
        rows: [method, f_max, window, overlap]
        columns: model
        only: {model: [knn, sgd]}
        fixed: {split: patient, tuning: unnested}
        summarise: [f_max, window, overlap]

reduced:
  study:
    base:
      sampler: {name: natural, windows: 3000}
    axes:
      tuning:
        tuned:
          search: {trials: 4, nested: false}
        unnested:
          search: {trials: 4}
      model:
        knn:
          search:
            space:
              model.metric: {choices: [euclidean]}
        sgd:
          model: {epochs: 8}
          search:
            space:
              model.penalty: {choices: [l2]}
              model.lr: {low: 0.0001, high: 0.005}
        xgboost:
          model: {trees: 30, learning_rate: 0.3, colsample_bytree: 0.1, max_bin: 32}
          search:
            space:
              model.trees: {low: 20, high: 40}
              model.max_depth: {low: 2, high: 5}
              model.learning_rate: {low: 0.15}
              model.min_child_weight: {high: 20}
              model.colsample_bytree: {low: 0.05, high: 0.15}
        resnet:
          model: {size: 32}
          sampler: {windows: 2800, min_windows: 2800}
          optimizer: {epochs: 10}
    tables:
      both-splits:
        only: {split: [patient, leaky]}
      nesting: null
      grid-by-seizure:
        fixed: {tuning: untuned}
      grid-by-patient:
        fixed: {tuning: untuned}
