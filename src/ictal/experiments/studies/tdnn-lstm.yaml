citation: >-
  Thyagachandran, Kumar, Sur, Aghoram and Murthy, "Seizure Detection Using Time Delay Neural Networks
  and LSTMs" (2020)
data: >-
  TUSZ v1.5.1, trained on 592 patients. The results are on its development part, of 50 patients, 673
  seizures and 170 hours, on which the thresholds were also chosen.
departures:
  - Figures are cross-validated by patient. A threshold is set on other patients than those scored,
    so the rate of false alarms that results differs from the one that it was set for. The paper
    sets it on the patients whom it scores. That optimistic figure is shown below Table 3.
  - The paper does not give its post-processing, filters or optimiser. They follow the authors' code.
    The dense layers follow the paper's table, where the code's first is four times as wide.
  - Every window brings 6 real frames of context on each side, in training too, where the authors pad
    with zeros. So sliding along a recording equals scoring each window apart.
  - A recording shorter than a window is scored on the frames that it has.
  - Frames are 150 ms apart on average, where those of the authors' code drift by 4%. Each second gets
    the mean score of its frames.
  - A high-pass filter at 0.2 Hz stands for subtracting each recording's mean. Features are scaled by
    training statistics.
  - The paper shows its 4 channels only in a figure. They are F7, F8, P7 and P8 here.
  - The 4 and the 9 channels are referenced to the average of all 19, as in the authors' code. So the
    tables do not show that a device with fewer electrodes would do. For that, set the montage's
    average to subset.
  - A batch mixes the three lengths. Gradients are clipped by their norm, the learning rate follows a
    cosine, and patience watches the holdout AUROC. Weights start by Glorot's rule for sigmoids.
  - A run that touches an end of the recording is kept, where the authors' code drops it.

published:
  ovlp:
    columns: [Recall, FP a day]
    rows: [[ch4, 0.1887, 11.55], [ch9, 0.2332, 11.13], [ch19, 0.2169, 10.56]]
  taes:
    columns: [Recall, FP a day]
    rows: [[ch4, 0.1055, 17.72], [ch9, 0.1196, 17.17], [ch19, 0.1060, 15.98]]

# The post-processing is made for long seizures, and erases short ones.
simulate: {preset: long, seizure_s: [70, 130]}

adapt: [{name: channel-sets, axis: channels}, window, band, promotion, folds]

full:
  split: {folds: 5, seed: 0}
  promotion: {metric: event_f1}
  study:
    bundles: all
    base:
      montage: {name: spread}
      features: {name: lfcc, sfreq: 250, f_max: 60, coefficients: 15}
      window_s: 40
      model: {name: tdnn-lstm, width: 256, hidden: 128, lengths: [0.5, 0.75, 1]}
      optimizer: {epochs: 50, batch_size: 64, lr: 0.001, schedule: cosine}
      sampler: {name: balanced}
      training: {name: supervised, patience: 10}
      postprocess:
        - {name: threshold, rule: sensitivity, max_fp_per_day: 11.13, scorer: ovlp}
        - {name: absorb, min_s: 40, gap_s: 80}
      seed: 0
    axes:
      channels:
        ch4: {montage: {size: 4}}
        ch9: {montage: {size: 9}}
        ch19: {montage: {size: 19}}
    tables:
      ovlp: {title: "Table 3: by any overlap", rows: [channels], scorer: ovlp, fp_per_day: 11.13}
      taes: {title: "Table 4: by time-aligned events", rows: [channels], scorer: taes}
      auroc: {title: AUROC, rows: [channels]}

reduced:
  split: {folds: 3}
  study:
    bundles: winner
    base:
      train_stride_s: 2
      model: {width: 32, hidden: 32}
      optimizer: {epochs: 24, batch_size: 32, lr: 0.003}
      sampler: {windows: 960, min_windows: 960}
      training: {patience: null, holdout_windows: 256}
