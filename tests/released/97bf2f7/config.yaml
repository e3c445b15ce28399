seed_everything: 0
trainer:
  max_epochs: 1
model:
  task: regression
  outputs: 1
  sample_rate: 8000
  widths: [2]
  front_end:
    class_path: torch_hosst.presets.speech
    init_args: {sample_rate: 8000, n_mels: 8, learn_gains: true}
  augmentations:
    - class_path: torch_hosst.augment.Compose
      init_args:
        modules:
          - {class_path: torch_hosst.augment.TimeStretch, init_args: {sample_rate: 8000}}
          - {class_path: torch_hosst.augment.PitchShift, init_args: {sample_rate: 8000}}
data:
  class_path: torch_hosst.training.GeneratedSignals
  init_args: {train_size: 16, val_size: 8, test_size: 8, batch_size: 8}
