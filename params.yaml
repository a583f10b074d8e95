# ictal's docs/params.md describes every key. An unknown key is an error.
format: 1

simulate:
  simulated: {preset: quick, seed: 0}

# Each corpus is read from data/<name>. Its role is train, test or background.
corpora:
  simulated: {role: train}

validation:
  on_failure: stop  # or exclude, to continue without the recordings that fail
  min_channels: 1
  min_sfreq: 100
  min_amplitude_uv: 0.5
  max_amplitude_uv: 3000
  max_flat_share: 0.5
  max_clipped_share: 0.1
  max_bad_channels: 0

split:
  folds: 5
  seed: 0

experiments:
  band-power:
    montage: any
    features: {name: band-power}
    model: {name: xgboost, trees: 200, max_depth: 4, learning_rate: 0.05}
    sampler: {name: balanced}
    training: {name: supervised, refit: true}
    postprocess:
      - {name: smooth, window_s: 9}
      - {name: threshold, rule: auto}
    seed: 0

  lstm:
    montage: double-banana
    features: {name: log-spectra, f_min: 1, f_max: 40}
    window_s: 8
    model: {name: lstm, hidden: 64, layers: 1, dropout: 0.2}
    loss: cross-entropy
    optimizer: {epochs: 8, lr: 0.001}
    augment:
      - {name: scale, spread: 0.2}
      - {name: mirror, p: 0.5}
    sampler: {name: balanced, windows: 6000}
    training: {name: supervised, patience: 3}
    postprocess:
      - {name: smooth, window_s: 9}
      - {name: threshold, rule: auto}
    seed: 0
    search:
      trials: 8
      space:
        optimizer.lr: {low: 0.0002, high: 0.005, log: true}
        model.hidden: {choices: [32, 64]}
        augment.scale.spread: {low: 0, high: 0.6}
        augment.mirror.p: {low: 0, high: 0.5}

  roaming:  # The design of the pretrained detector. It works on any montage.
    montage: nearest
    features: {name: rhythms, synchrony: true}
    window_s: 30
    model: {name: channel-set, hidden: 32, dropout: 0.2}
    optimizer: {epochs: 12, lr: 0.004, schedule: cosine}
    copies: {count: 8, seizures: 0.25}
    augment:
      - {name: scale, spread: 0, factor: 3}
      - {name: drop-channels, most: 0.4}
    sampler: {name: per-corpus, windows: 10000, simulated: 0.15}
    training: {name: supervised, refit: true, holdout_windows: 1024}
    postprocess:
      - {name: smooth, window_s: 5}
      - {name: threshold, rule: auto}
      - {name: min-length, min_s: 10}
    seed: 0

promotion:
  metric: auroc
  beyond_noise: true  # A challenger wins if the 95% interval of its gain is above 0,
  margin: 0.05  # or if it gains at least this much.
  approval: false

# The gate and promotion both apply these rules to each task's cross-validated metrics.
gate:
  rules:
    auroc: {tolerance: 0.02, large_drop: 0.1, floor: 0.5}
    second_sensitivity: {tolerance: 0.1, large_drop: 0.3, floor: 0.05}
    second_specificity: {tolerance: 0.1, large_drop: 0.3, floor: 0.05}
    event_f1: {tolerance: 0.05, large_drop: 0.25, skip_if_undefined: true}
    fp_per_day: {tolerance: 6, large_drop: 48, skip_if_undefined: true}
    weighted_f1: {tolerance: 0.05, large_drop: 0.2}
  accept: null  # To merge a deliberate change that fails the gate, write the reason here.
