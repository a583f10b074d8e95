compute: {jobs: 1}
corpora:
  simulated: {role: train}
experiments:
  net:
    augment: [scale, mirror]
    features: {f_max: 24, f_min: 1, name: log-spectra, sfreq: 64}
    model: {hidden: 4, layers: 1, name: lstm}
    montage:
      channels: [F7-T7, F8-T8]
      name: custom
    optimizer: {epochs: 3, lr: 0.01}
    search:
      space:
        optimizer.lr: {high: 0.1, low: 0.001}
      trials: 1
    window_s: 3
  trees:
    features: band-power
    model: {name: xgboost, trees: 3}
    montage: any
format: 1
gate:
  accept: null
  rules:
    auroc: {floor: 0.5, large_drop: 0.1, tolerance: 0.02}
    event_f1: {if_borne: true, large_drop: 0.25, tolerance: 0.05}
    fp_per_day: {if_borne: true, large_drop: 48, tolerance: 6}
    second_sensitivity: {floor: 0.05, large_drop: 0.3, tolerance: 0.1}
    second_specificity: {floor: 0.05, large_drop: 0.3, tolerance: 0.1}
promotion: {metric: auroc}
simulate: {}
split: {folds: 3, seed: 0}
validation: {max_amplitude_uv: 3000, max_bad_channels: 0, max_clipped_share: 0.1,
  max_flat_share: 0.5, min_amplitude_uv: 0.5, min_channels: 1, min_sfreq: 100, 
    on_failure: stop}
