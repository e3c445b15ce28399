# The comparisons in docs/training.md:  python benchmarks/experiments.py [NAME ...]
#
# An arm is a base config with some keys set. If it lists candidates under `tune`, each is trained
# once for each fold, and the one with the least validation error is then trained from every seed and tested.
# `tuned_as` borrows another arm's choice. A key that starts with a dot is the front end's.

digits:
  config: digits.yaml
  seeds: 5
  # One speaker is too noisy a judge, so each candidate is scored on three in turn. The final runs
  # then train on all four speakers outside the test set.
  folds: [{data.val_groups: [nicolas]}, {data.val_groups: [lucas]}, {data.val_groups: [george]}]
  final: {data.val_groups: []}
  arms:
    log-mel:
      set: {model.front_end: torch_hosst.training.TorchaudioFrontEnd}
      tune:
        - {.window: hann, .win_length: 128}
        - {.window: hann, .win_length: 200}
        - {.window: gaussian, .win_length: 200}
        - {.window: gaussian, .win_length: 320}
    FSSTFeatures:
      tune:
        - {.sigma: 0.005, .channels: [spectrogram, chirp]}
        - {.sigma: 0.008, .channels: [spectrogram, chirp]}
        - {.sigma: 0.005, .channels: [spectrogram, squeezed1]}
        - {.sigma: 0.008, .channels: [spectrogram, squeezed1]}

vibrato:
  config: default.yaml
  seeds: 3
  each: [{data.snr: 20}, {data.snr: 10}, {data.snr: 0}]
  arms:
    spectrogram:
      set: {model.front_end: torch_hosst.training.TorchaudioFrontEnd}
      tune:
        - {.window: hann, .win_length: 128}
        - {.window: hann, .win_length: 192}
        - {.window: hann, .win_length: 256}
        - {.window: hann, .win_length: 384, .n_fft: 384}
        - {.window: hann, .win_length: 512, .n_fft: 512}
        - {.window: hann, .win_length: 768, .n_fft: 768}
        - {.window: gaussian, .win_length: 768, .n_fft: 768}
    order 2:
      tune:
        - {.sigma: 0.0048}
        - {.sigma: 0.0064}
        - {.sigma: 0.0096, .n_fft: 384}
        - {.sigma: 0.0128, .n_fft: 512}
        - {.sigma: 0.016, .n_fft: 512}
    order 1:
      set: {.order: 1, .channels: [spectrogram, offset]}
      tuned_as: order 2
    order 4:
      set: {.order: 4}
      tuned_as: order 2

# The same task with four times the frames, and so four times the network's work.
fine_hop:
  config: default.yaml
  seeds: 3
  arms:
    spectrogram:
      set: {model.front_end: torch_hosst.training.TorchaudioFrontEnd, .hop_length: 32}
      tune: [{.win_length: 128}, {.win_length: 256}]
    order 2:
      set: {.hop_length: 32}
      tune: [{.sigma: 0.0048}, {.sigma: 0.0064}]

sigma:
  config: default.yaml
  seeds: 3
  arms:
    fixed at 2 ms:
      set: {.sigma: 0.002}
    learnt from 2 ms:
      set: {.sigma: 0.002, .learn_sigma: true}
    learnt from 2 ms, exact gradient:
      set: {.sigma: 0.002, .learn_sigma: true, .gradient: exact}

# Ten recordings of each digit. No augmentation's strength is tuned.
few_examples:
  config: digits.yaml
  seeds: 5
  each: [{data.per_label: 10, data.batch_size: 20, trainer.max_epochs: 40}]
  arms:
    none: {}
    SpecAugment:
      set:
        model.masks: &masks
          - class_path: torchaudio.transforms.FrequencyMasking
            init_args: {freq_mask_param: 8, iid_masks: true}
          - class_path: torchaudio.transforms.TimeMasking
            init_args: {time_mask_param: 8, iid_masks: true}
    warp and jitter:
      set:
        model.front_end: &varied
          class_path: torch_hosst.augment.WarpFrequency
          init_args:
            transform:
              class_path: torch_hosst.augment.Jitter
              init_args:
                transform:
                  class_path: torch_hosst.FSSTFeatures
                  init_args: {channels: [spectrogram, squeezed1], sample_rate: 8000, n_fft: 512,
                              hop_length: 128, sigma: 0.008, n_mels: 40, floor: 1.0e-6}
    modes:
      set:
        model.augmentations: &modes
          - class_path: torch_hosst.augment.ModeGain
            init_args:
              n_modes: 3
              p: 0.5
              fsst: &fsst
                class_path: torch_hosst.FSSTN
                init_args: {order: 2, n_fft: 512, sample_rate: 8000, f_max: 1500}
          - class_path: torch_hosst.augment.ResidualGain
            init_args: {n_modes: 3, p: 0.5, fsst: *fsst}
    all three:
      set: {model.masks: *masks, model.front_end: *varied, model.augmentations: *modes}
