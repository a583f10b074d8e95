# Every key is described in docs/params.md. An unknown key is an error.
format: 1

simulate: {}

# Each corpus is read through data/<name>.
corpora:
  here: {role: train}
  away: {role: test}

validation:
  on_failure: stop  # or set-aside, which goes on without the failing recordings
  min_channels: 1
  min_sfreq: 100
  min_amplitude_uv: 0.5
  max_amplitude_uv: 3000
  max_flat_share: 0.5
  max_clipped_share: 0.1
  max_bad_channels: 0

split: {folds: 3, seed: 0}

experiments: {}

study:
  name: eeg-to-ecg
  paper: eeg-to-ecg
  bundles: winner
  base:
    task: ecg-detection
    montage: ecg
    features: {name: waveform, sfreq: 100, f_min: 0.5, f_max: 40}
    window_s: 10
    stride_s: 10
    model: {name: resnet-18-1d, width: 0.125}
    optimizer: {epochs: 4, batch_size: 64, lr: 0.001, schedule: cosine}
    sampler: {name: balanced, windows: 1536}
    training:
      name: eeg-teacher
      montage: double-banana
      features: {name: waveform, sfreq: 100, f_min: 0.5, f_max: 40, knee_uv: 20}
      epochs: 4
      lr: 0.001
      patience: null
      holdout_windows: 512
    seed: 0
    augment: [flip]
  axes:
    backbone:
      vgg:
        model: {name: vgg-19, width: 0.125}
      resnet:
        model: {name: resnet-18-1d, width: 0.125}
      convnext:
        model: {name: convnext, width: 0.125}
      hrnet:
        model: {name: hrnet-w30, width: 0.125}
      densenet:
        model: {name: densenet-169, width: 0.125}
    teaching:
      ecg-alone:
        training: supervised
        optimizer: {epochs: 8, lr: 0.001}
      inter:
        training: {intra: none}
      triplet:
        training: {intra: triplet}
      squared:
        training: {intra: squared}
      eeg-alone:
        montage: double-banana
        features: {knee_uv: 20}
        training: supervised
        optimizer: {epochs: 8, lr: 0.001}
      heart-rate:
        features: heart-rate
        window_s: null
        stride_s: 1
        model: rate-rise
        optimizer: null
        augment: []
        training: {name: supervised, patience: null}
    split:
      patient: {}
      leaky:
        leaky_split: {by: window, folds: 5}
  tables:
    backbones:
      title: 'Table 1: the backbones'
      rows: [backbone]
      fixed: {teaching: squared}
      metric: second_accuracy
      also: [second_macro_recall, second_macro_precision, second_macro_f1, auroc]
    losses:
      title: 'Table 2: the losses'
      rows: [backbone]
      columns: teaching
      only: {teaching: [inter, triplet, squared]}
      metric: second_accuracy
    controls:
      title: Does the teacher help?
      rows: [backbone]
      columns: teaching
      only: {teaching: [ecg-alone, inter, triplet, squared, eeg-alone]}
    splits:
      title: Both splits
      rows: [teaching]
      columns: split
      only: {teaching: [ecg-alone, squared]}
      fixed: {backbone: resnet}
      also: [second_accuracy]
    continuous:
      title: Whole recordings, against the heart's rate alone
      rows: [backbone]
      columns: teaching
      only: {backbone: [resnet], teaching: [heart-rate, ecg-alone, squared]}
      scorer: szcore
  fitted: {}

promotion:
  metric: auroc

# The gate and promotion both apply these rules, to the cross-validated figures of each task.
gate:
  rules:
    auroc: {tolerance: 0.02, large_drop: 0.1, floor: 0.5}
    second_sensitivity: {tolerance: 0.1, large_drop: 0.3, floor: 0.05}
    second_specificity: {tolerance: 0.1, large_drop: 0.3, floor: 0.05}
    event_f1: {tolerance: 0.05, large_drop: 0.25, if_borne: true}
    fp_per_day: {tolerance: 6, large_drop: 48, if_borne: true}
    weighted_f1: {tolerance: 0.05, large_drop: 0.2}
  accept: null  # To merge a deliberate change, write the reason here.
