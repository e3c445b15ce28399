# Twelve radar waveforms, as I/Q in noise. Needs no download.
#   torch-hosst fit --config configs/radar.yaml
seed_everything: 0
trainer:
  max_epochs: 5
  default_root_dir: runs/radar
  devices: 1
model:
  task: classification
  outputs: 12
  front_end:
    class_path: torch_hosst.FSSTFeatures
    init_args:
      sample_rate: 1000000
      onesided: false  # for complex input
      order: 4
      n_fft: 48
      sigma: 1.2e-5
      hop_length: 12
data:
  class_path: torch_hosst.training.RadarWaveforms
  init_args:
    snr: [0, 15]
