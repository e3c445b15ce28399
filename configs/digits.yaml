# Spoken digits, with speakers held out. The data is the folder `recordings` of the Free Spoken
# Digit Dataset (Zohar Jackson and contributors, CC BY-SA 4.0):
# https://github.com/Jakobovski/free-spoken-digit-dataset
#   torch-hosst fit --config configs/digits.yaml --data.root path/to/recordings
seed_everything: 0
trainer:
  max_epochs: 10
  default_root_dir: runs/digits
  devices: 1
model:
  task: classification
  outputs: 10
  sample_rate: 8000
  bands: 3
  front_end:
    class_path: torch_hosst.presets.speech
    init_args:
      sample_rate: 8000
      learn_gains: true
data:
  class_path: torch_hosst.training.AudioFolder
  init_args:
    root: recordings
    pattern: (?P<label>\d)_(?P<group>[a-z]+)_\d+\.wav$
    val_groups: [nicolas]
    test_groups: [theo, yweweler]
    sample_rate: 8000
    max_seconds: 0.8
