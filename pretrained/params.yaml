# How the pretrained detector's project differs from what `ictal init` writes. `train.py` applies
# these keys, and keeps only the experiment `roaming`.
split:
  by: corpus
  laboratories: {kyiv: [eegmat, eegmat2]}
experiments:
  roaming:
    postprocess:
      - {name: smooth, window_s: 5}
      # Below the 12 a day that it should keep to, since 15 hours estimate a rate only roughly.
      - {name: threshold, rule: sensitivity, max_fp_per_day: 9}
      - {name: min-length, min_s: 10}
