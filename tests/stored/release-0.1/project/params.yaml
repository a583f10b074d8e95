format: 1
simulate:
  simulated: {patients: 9, recordings_per_patient: 1, recording_s: 120, 
      seizures_per_patient: 2}
corpora:
  simulated: {role: train}
validation: {on_failure: stop, min_channels: 1, min_sfreq: 100, min_amplitude_uv: 
    0.5, max_amplitude_uv: 3000, max_flat_share: 0.5, max_clipped_share: 0.1, 
    max_bad_channels: 0}
split: {folds: 3, seed: 0}
experiments:
  trees:
    montage: any
    features: band-power
    model: {name: xgboost, trees: 8, learning_rate: 0.3}
  net:
    montage: double-banana
    features: {name: log-spectra, sfreq: 64, f_min: 1, f_max: 24}
    window_s: 3
    model: {name: lstm, hidden: 8, layers: 1}
    optimizer: {epochs: 3, lr: 0.01}
    augment: [scale, mirror]
    search:
      trials: 3
      space:
        optimizer.lr: {low: 0.003, high: 0.03, log: true}
  tiny:
    montage: double-banana
    features: {name: log-spectra, sfreq: 64, f_min: 1, f_max: 24}
    window_s: 3
    model: {name: tiny, hidden: 8}
    optimizer: {epochs: 3, lr: 0.01}
    augment: [scale, mirror]
  types:
    task: seizure-type
    montage: tcp
    features: {name: log10-spectra, f_max: 12}
    model: {name: xgboost, trees: 8, learning_rate: 0.3}
    classes:
      focal: [sz_foc]
      generalised: [sz_gen]
promotion: {metric: auroc}
gate:
  rules:
    auroc: {tolerance: 0.02, large_drop: 0.1, floor: 0.5}
    second_sensitivity: {tolerance: 0.1, large_drop: 0.3, floor: 0.05}
    second_specificity: {tolerance: 0.1, large_drop: 0.3, floor: 0.05}
    event_f1: {tolerance: 0.05, large_drop: 0.25, if_borne: true}
    fp_per_day: {tolerance: 6, large_drop: 48, if_borne: true}
    weighted_f1: {tolerance: 0.05, large_drop: 0.2}
  accept: null
compute: {jobs: 1}
