citation: >-
  Nazarikov, Vertinskaya and Grubov, "Cascade CNN-based model for epileptic seizure diagnostics"
  (2024)
data: >-
  A private corpus of 67 recordings of focal epilepsy, each of 8 to 84 hours, in 25 channels.
  Another 16 were left out for their artefacts. The results are on 51 seizures.
departures:
  - Figures are cross-validated by patient. The paper does not describe its split.
  - The paper counts 10 s segments before merging and seizures after it, so its rows do not compare.
    Here every row is counted both ways, with seconds in place of segments.
  - Each row gets a threshold of its own, for a recall above 0.8 by seizure. The paper's rows before
    merging are below that recall, so they seem to share the last row's threshold. A threshold that
    flags most of the background is never taken.
  - The paper's two models end at different recalls. Here they are also compared at an equal one.
  - The montage has the 19 electrodes of the 10-20 system, where the paper has 25 channels.
  - Each segment loses its mean before the transform, and its power is standardised channel by
    channel. The wavelets, the network's head and the masks follow the first author's code.
  - Exactly half of a patient's 100 segments are seizures. They start on whole seconds, and take the
    label of their middle.
  - The second model gets as many mistakes as ordinary segments, repeated if they are few, so its
    epochs are twice as long. They come from the training patients alone, by the thresholds in the
    first author's code. A segment that holds any seizure is never a false alarm.
  - The paper does not say what its flip reverses. Here it is time, as in that code.
  - Gradients are clipped to a norm of 5.

published:
  by-event:
    lead: "Published, after merging:"
    columns: [Precision, Recall, F1, FN, FP, TP]
    rows:
      - ["baseline, merged", 0.1273, 0.9608, 0.2248, 2, 336, 49]
      - ["error-aware, merged", 0.5366, 0.8627, 0.6617, 7, 38, 44]
  by-second:
    lead: "Published, before merging. These count segments of 10 s:"
    columns: [Precision, Recall, F1, FN, FP, TP]
    rows:
      - ["baseline, raw", 0.0638, 0.7169, 0.1171, 167, 6212, 423]
      - ["baseline, filtered", 0.1462, 0.7339, 0.2438, 157, 2529, 433]
      - ["error-aware, raw", 0.2763, 0.5559, 0.3692, 262, 859, 328]
      - ["error-aware, filtered", 0.4567, 0.5271, 0.4894, 279, 370, 311]

# The post-processing is made for long seizures, and erases short ones.
simulate: {preset: long, seizure_s: [70, 130]}

adapt: [montage, window, band, promotion, folds]

full:
  split: {folds: 5, seed: 0}
  promotion: {metric: event_f1}
  study:
    bundles: all
    base:
      montage: referential
      features: {name: wavelets, sfreq: 128, f_min: 1, f_max: 40, f_step: 0.1, decimation: 1}
      window_s: 10
      stride_s: 10
      train_stride_s: 1
      model: {name: resnet-18, width: 64, scaler: overall}
      optimizer: {epochs: 10, batch_size: 4, lr: 0.001}
      augment: [{name: flip, p: 0.5}, {name: spec-augment, p: 0.5}]
      sampler: {name: per-patient, windows: 100}
      training: {name: supervised}
      seed: 0
    axes:
      stage:
        baseline: {}
        error-aware: {training: error-aware}
      step:
        raw:
          postprocess:
            - {name: threshold, rule: precision, min_recall: 0.8, scorer: tolerance}
        filtered:
          postprocess:
            - {name: median, window_s: 70, step_s: 10}
            - {name: threshold, rule: precision, min_recall: 0.8, scorer: tolerance}
        merged:
          postprocess:
            - {name: median, window_s: 70, step_s: 10}
            - {name: threshold, rule: precision, min_recall: 0.8, scorer: tolerance}
            - {name: bridge, gap_s: 10}
    tables:
      by-event:
        title: "Table I: by seizure, with 60 s of tolerance"
        rows: [step]
        columns: stage
        scorer: tolerance
        recall: 0.8
      by-second:
        title: "Table I: by second"
        rows: [step]
        columns: stage
        scorer: sample
      auroc:
        title: AUROC
        rows: [step]
        columns: stage
        only: {step: [raw, filtered]}

reduced:
  split: {folds: 3}
  study:
    base:
      features: {f_step: 1, decimation: 16}
      model: {width: 16}
      optimizer: {batch_size: 32, schedule: cosine}
      training: {holdout_windows: 256}
