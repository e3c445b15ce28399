# Heart rate in beats a minute, from the pulse wave, ECG and breathing of the BIDMC dataset
# (Pimentel, Johnson, Charlton and Clifton). The first command writes the files and their table.
#   python -m tools.bidmc runs/bidmc
#   torch-hosst fit --config configs/heart_rate.yaml
seed_everything: 0
trainer:
  max_epochs: 20
  default_root_dir: runs/heart_rate
  devices: 1
model:
  task: regression
  outputs: 1
  channels: 3
  front_end:
    class_path: torch_hosst.presets.biosignal
    init_args:
      sample_rate: 25  # The files are resampled to this.
      f_min: 0.6
      f_max: 3.7
      voices: 12
      hop_length: 25
      floor: running
      learn_gains: true
data:
  class_path: torch_hosst.training.Recordings
  init_args:
    table: runs/bidmc/labels.csv
    target: heart_rate
    task: regression
    seconds: 16
