seed_everything: 0
trainer:
  max_epochs: 3
model:
  task: regression
  outputs: 1
  sample_rate: 8000
  widths: [2]
  front_end:
    class_path: torch_hosst.presets.speech
    init_args: {sample_rate: 8000, n_mels: 8, floor: running}
data:
  class_path: torch_hosst.training.Recordings
  init_args: {table: levels/labels.csv, target: level, task: regression, seconds: 0.05, batch_size: 8}
