seed_everything: 0
trainer:
  max_epochs: 1
model:
  task: regression
  outputs: 1
  sample_rate: 8000
  widths: [2]
  front_end:
    class_path: torch_hosst.FSSTFeatures
    init_args: {channels: [spectrogram, offset], sample_rate: 8000, n_fft: 64, learn_sigma: true, floor: 1.0e-3}
data:
  class_path: torch_hosst.training.GeneratedSignals
  init_args: {train_size: 16, val_size: 8, test_size: 8, batch_size: 8}
