citation: >-
  Kee, "Reliable Electrocardiogram-Based Seizure Detection Using Multi-Modal
  Electroencephalography-Electrocardiogram Representation Learning with Intra-Triplet Loss"
data: >-
  16,000 samples of SeizeIT1, 35.6% of them seizures, in 5 random folds. So the same people are in
  training and test.
departures:
  - The tables are by patient. The paper's random folds over samples have tables of their own.
    They run for all its 15 cells with --full, and otherwise for the ResNet only.
  - The paper has no control. Here each backbone is also trained on ECG alone, for as many epochs as
    both phases take, and on EEG alone. A continuous corpus also gets a heart-rate detector.
  - The paper gives no window, filter, margin or optimiser. Windows are 10 s at 250 Hz, band-passed
    from 0.5 to 40 Hz. A window is a seizure if any of it is.
  - An ECG window is standardised, and turned over if its peaks point down, so neither unit nor
    polarity matters. The EEG keeps its amplitude, compressed above 20 µV.
  - Each backbone's k × k operations become ones of size k, and an embedding is a unit vector of 128
    values. VGG-19 gets batch normalisation. ConvNeXt's and HRNet's residual branches start at 0.1.
  - The paper does not say how its 16,000 samples were drawn. Here every window is scored, and each
    epoch draws as many of background as there are of seizures. The teacher reads the double banana.
  - Both encoders start from random weights and learn together. The second phase then trains all of
    the ECG's, with a classifier that starts at zero. A fifth of each fold's training part is held
    back, to stop it and to set the threshold.
  - In the triplet loss every window of a batch is an anchor.
  - Figures count seconds, not samples. Recall, precision and F1 are means over seizure and
    background, as the paper's recall is.
  - Accuracy is at the corpus's own share of seizures, so it cannot be compared with the paper's.
    With --full, one table weights it to the paper's 35.6%.
  - Scores are smoothed over 9 s. The threshold is chosen on held-out patients or windows, and not
    for accuracy.
  - Gradients are clipped to a norm of 5.

published:
  backbones:
    lead: "Published, in leaky folds with 35.6% seizures, and so not comparable:"
    columns: [Accuracy, Recall, Precision, F1]
    rows:
      - [vgg, 0.8753, 0.8689, 0.8672, 0.8680]
      - [resnet, 0.8807, 0.8706, 0.8689, 0.8697]
      - [convnext, 0.8851, 0.8760, 0.8744, 0.8752]
      - [hrnet, 0.8944, 0.8783, 0.8785, 0.8784]
      - [densenet, 0.9053, 0.8945, 0.8929, 0.8937]
    metric: second_accuracy
  losses:
    note: The published values are from leaky folds with 35.6% seizures, and so not comparable.
    metric: second_accuracy
    values:
      vgg_inter: [0.8217]
      vgg_triplet: [0.8612]
      vgg_squared: [0.8753]
      resnet_inter: [0.8345]
      resnet_triplet: [0.8635]
      resnet_squared: [0.8807]
      convnext_inter: [0.8457]
      convnext_triplet: [0.8698]
      convnext_squared: [0.8851]
      hrnet_inter: [0.8537]
      hrnet_triplet: [0.8841]
      hrnet_squared: [0.8944]
      densenet_inter: [0.8588]
      densenet_triplet: [0.8957]
      densenet_squared: [0.9053]
  as-published:
    metric: second_accuracy
    values:
      vgg_inter_leaky: [0.8217]
      vgg_triplet_leaky: [0.8612]
      vgg_squared_leaky: [0.8753]
      resnet_inter_leaky: [0.8345]
      resnet_triplet_leaky: [0.8635]
      resnet_squared_leaky: [0.8807]
      convnext_inter_leaky: [0.8457]
      convnext_triplet_leaky: [0.8698]
      convnext_squared_leaky: [0.8851]
      hrnet_inter_leaky: [0.8537]
      hrnet_triplet_leaky: [0.8841]
      hrnet_squared_leaky: [0.8944]
      densenet_inter_leaky: [0.8588]
      densenet_triplet_leaky: [0.8957]
      densenet_squared_leaky: [0.9053]

adapt: [montage, {name: heart-rate, tables: [continuous]}, window, band, folds]

full:
  split: {folds: 5, seed: 0}
  study:
    bundles: winner
    base:
      task: ecg-detection
      montage: ecg
      features: {name: waveform, sfreq: 250, f_min: 0.5, f_max: 40}
      window_s: 10
      stride_s: 10
      model: {name: resnet-18-1d, width: 1}
      optimizer: {epochs: 30, batch_size: 64, lr: 0.0001}
      sampler: {name: balanced}
      training:
        name: eeg-teacher
        montage: double-banana
        features: {name: waveform, sfreq: 250, f_min: 0.5, f_max: 40, knee_uv: 20}
        epochs: 30
        lr: 0.001
        patience: 10
      seed: 0
    axes:
      backbone:
        vgg: {model: {name: vgg-19, width: 1}}
        resnet: {model: {name: resnet-18-1d, width: 1}}
        convnext: {model: {name: convnext, width: 1}}
        hrnet: {model: {name: hrnet-w30, width: 1}}
        densenet: {model: {name: densenet-169, width: 1}}
      teaching:
        ecg-alone:
          training: supervised
          optimizer: {epochs: 60, lr: 0.001}
        inter: {training: {intra: none}}
        triplet: {training: {intra: triplet}}
        squared: {training: {intra: squared}}
        eeg-alone:
          montage: double-banana
          features: {knee_uv: 20}
          training: supervised
          optimizer: {epochs: 60, lr: 0.001}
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
        title: "Table 1: the backbones"
        rows: [backbone]
        fixed: {teaching: squared}
        metric: second_accuracy
        also: [second_macro_recall, second_macro_precision, second_macro_f1, auroc]
      losses:
        title: "Table 2: the losses"
        rows: [backbone]
        columns: teaching
        only: {teaching: [inter, triplet, squared]}
        metric: second_accuracy
      as-published:
        title: Table 2 at the paper's share of seizures, in both splits
        rows: [backbone, teaching]
        columns: split
        only: {teaching: [inter, triplet, squared]}
        metric: second_accuracy
        prevalence: 0.356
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

reduced:
  split: {folds: 3}
  study:
    base:
      features: {sfreq: 100}
      model: {width: 0.125}
      optimizer: {epochs: 4, lr: 0.001, schedule: cosine}
      augment: [flip]
      sampler: {windows: 1536}
      training: {features: {sfreq: 100}, epochs: 4, patience: null, holdout_windows: 512}
    axes:
      backbone:
        vgg: {model: {width: 0.125}}
        resnet: {model: {width: 0.125}}
        convnext: {model: {width: 0.125}}
        hrnet: {model: {width: 0.125}}
        densenet: {model: {width: 0.125}}
      teaching:
        ecg-alone: {optimizer: {epochs: 8}}
        eeg-alone: {optimizer: {epochs: 8}}
    tables:
      as-published: null
