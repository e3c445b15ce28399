# Estimate the depth of a fast vibrato in a noisy mixture. Needs no download.
#   torch-hosst fit --config configs/default.yaml
seed_everything: 0
trainer:
  max_epochs: 4
  default_root_dir: runs/default
  # For more devices or machines, raise these two. Lightning then takes DDP.
  devices: 1
  num_nodes: 1
model:
  task: regression
  outputs: 1
  sample_rate: 8000
  bands: 1  # The carrier says nothing about the target.
  front_end:
    class_path: torch_hosst.presets.harmonic
    init_args:
      sample_rate: 8000
      # The target is the modulation itself, so take a higher order and the STFT's own bins.
      channels: [spectrogram, offset, chirp]
      order: 4
      n_mels: null
      n_fft: 512
      hop_length: 128
      sigma: 0.016
      f_min: 850
      f_max: 3150
data:
  class_path: torch_hosst.training.GeneratedSignals
  init_args:
    snr: 20
