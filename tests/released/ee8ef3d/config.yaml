seed_everything: 0
trainer:
  max_epochs: 1
model:
  task: regression
  outputs: 1
  sample_rate: 8000
  widths: [2]
  front_end:
    class_path: torch_hosst.augment.WarpFrequency
    init_args:
      transform:
        class_path: torch_hosst.augment.Jitter
        init_args:
          transform:
            class_path: torch_hosst.FSSTFeatures
            init_args: {sample_rate: 8000, n_fft: 64, n_mels: 8, estimator: pooled, floor: noise, learn_gains: true, learn_sigma: true}
  augmentations:
    - class_path: torch_hosst.augment.ModeGain
      init_args:
        n_modes: 1
        fsst: {class_path: torch_hosst.FSSTN, init_args: {order: 2, n_fft: 64, learn_sigma: true}}
  masks:
    - {class_path: torch.nn.PReLU}
data:
  class_path: torch_hosst.training.GeneratedSignals
  init_args: {train_size: 16, val_size: 8, test_size: 8, batch_size: 8}
