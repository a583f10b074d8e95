citation: >-
  Campos Mesa, Salles and Ciarelli, "Generalized Tonic-Clonic Seizures Detection Using Deep Learning
  Techniques"
data: >-
  TUSZ v1.5.2 in 19 referential channels, with tonic-clonic seizures against everything else. Its
  AUROC is by 12 s clip, on the corpus's test part. It does not say what its deviations are over.
departures:
  - Figures are cross-validated by patient, and AUROC is by second. Each second has its clip's score.
    The paper has one split, and scores the corpus's test part. With --full, every cell does so too.
  - Each second has its own FFT. The paper describes one FFT a clip, which cannot give its 100 inputs.
  - The focal loss has the minus sign that the paper omits, with gamma 2 and alpha 0.25. Dice's
    smoothing is 1. The paper gives none of these values.
  - A clip is trained on as a seizure if the middle of one of its seconds lies in one.
  - Weight decay, the cosine schedule, balanced epochs and the patience of --full follow Tang et al.
    (2022), since the paper is silent. Background is drawn anew each epoch, where they drew it once.
    Gradients are clipped to a norm of 5, as theirs are.
  - The paper compares its losses as remedies for imbalance, which balanced epochs take away. So
    with --full, a second table compares them at the corpus's own imbalance.
  - A clip's graph joins the channels whose log spectra are most alike, as in the code of Tang et al.
    It is made after augmentation, and mirroring swaps every pair of electrodes. So mirroring cannot
    change the DCRNN's output, whereas that code leaves the graph as it was.
  - The LSTM has 3 layers. The paper gives it 2 in one place, and as many as the DCRNN in another.
  - The paper gives no sizes for its memory. It has 25 slots here, and starts afresh for each clip.
  - The CNN uses all eight of its blocks, where the code of Tang et al. runs two of them twice.
    Its weights start by He's rule, and its pooling shrinks to fit a short input.

seizure_types:  # Table I: seizures, and their seconds
  sz_foc: [1836, 121139]
  sz_gen: [583, 59717]
  sz_foc_ia: [367, 36321]
  sz_gen_nm: [99, 852]
  sz_gen_m_tonic: [62, 1204]
  sz_gen_m_tonicClonic: [48, 5548]
  sz_foc_a: [52, 2146]
  sz_gen_nm_myoclonic: [3, 1312]
clips:  # Table II: clips with a target, with other seizures only, and in all
  note: >-
    The published rows are as printed. The paper's own totals imply 103, 21 and 320 clips with a
    tonic-clonic seizure.
  parts:
    training: [320, 13466, 196646]
    validation: [18, 2420, 28057]
    test: [103, 4580, 44959]
published:
  losses:
    values:
      cross-entropy_dcrnn_plain: [0.632, 0.124]
      cross-entropy_dcrnn_augmented: [0.759, 0.030]
      cross-entropy_lstm_plain: [0.598, 0.057]
      cross-entropy_lstm_augmented: [0.778, 0.079]
      cross-entropy_cnn_plain: [0.647, 0.085]
      cross-entropy_cnn_augmented: [0.775, 0.107]
      dice_dcrnn_plain: [0.675, 0.012]
      dice_dcrnn_augmented: [0.781, 0.048]
      dice_lstm_plain: [0.625, 0.032]
      dice_lstm_augmented: [0.764, 0.021]
      dice_cnn_plain: [0.649, 0.114]
      dice_cnn_augmented: [0.741, 0.103]
      focal_dcrnn_plain: [0.678, 0.014]
      focal_dcrnn_augmented: [0.752, 0.095]
      focal_lstm_plain: [0.667, 0.070]
      focal_lstm_augmented: [0.734, 0.043]
      focal_cnn_plain: [0.642, 0.016]
      focal_cnn_augmented: [0.753, 0.028]
  pre-training:
    note: >-
      The paper reports no pre-training. The published values are those of Tang et al. (ICLR 2022),
      as others quote them, for any seizure in 12 s clips of TUSZ v1.5.2, with two layers.
    values:
      augmented_cross-entropy_dcrnn_correlation_scratch: [0.812]
      augmented_cross-entropy_dcrnn_correlation_pre-trained: [0.861]
      augmented_cross-entropy_dcrnn_distance_scratch: [0.824]
      augmented_cross-entropy_dcrnn_distance_pre-trained: [0.866]

adapt: [montage, window, band, targets, folds]

full:
  split: {folds: 5, seed: 0, targets: [tonic-clonic]}
  study:
    bundles: all
    base:
      targets: [tonic-clonic]
      montage: referential
      features: {name: log-spectra, sfreq: 200, f_min: 0, f_max: 100}
      window_s: 12
      stride_s: 12
      optimizer: {epochs: 50, batch_size: 40, lr: 0.0001, weight_decay: 0.0005, schedule: cosine}
      sampler: {name: balanced}
      training: {name: supervised, patience: 5}
      postprocess: [threshold]
      seed: 0
    axes:
      model:
        dcrnn:
          model: {name: dcrnn, layers: 3, hidden: 64, scaler: overall}
        lstm:
          model: {name: memory-lstm, layers: 3, hidden: 64, scaler: overall}
        cnn:
          model: {name: dense-inception, width: 1, scaler: overall}
      loss:
        cross-entropy: {loss: cross-entropy}
        dice: {loss: dice}
        focal: {loss: focal}
      augmentation:
        plain: {}
        augmented:
          augment: [{name: scale, spread: 0.2}, {name: mirror, p: 0.5}]
      epochs:
        balanced: {}
        natural: {sampler: {name: natural}}
      graph:
        correlation:
          model: {graph: correlation}
        distance:
          model: {graph: distance}
      start:
        scratch: {}
        pre-trained:
          training: {name: next-clip, epochs: 350, lr: 0.0005}
    tables:
      losses:
        title: "Table III: models, losses and augmentation"
        rows: [loss, model]
        columns: augmentation
      imbalance:
        title: The losses at the corpus's own imbalance
        rows: [model, augmentation]
        columns: loss
        fixed: {epochs: natural}
      pre-training:
        title: DCRNN with and without pre-training
        rows: [graph]
        columns: start
        fixed: {model: dcrnn, loss: cross-entropy, augmentation: augmented}

# A few holdout patients' AUROC often peaks by chance before a network has learnt anything. So
# these run every epoch, with no patience.
reduced:
  split: {folds: 3}
  study:
    bundles: winner
    base:
      features: {f_max: 40}
      optimizer: {epochs: 24, lr: 0.001}
      sampler: {windows: 640, min_windows: 480}
      training: {patience: null, holdout_windows: 128}
    axes:
      model:
        dcrnn:
          model: {hidden: 32}
        lstm:
          model: {hidden: 32}
        cnn:
          model: {width: 0.045}
      start:
        pre-trained:
          training: {epochs: 16, lr: 0.002, windows: 640}
    tables:
      imbalance: null
