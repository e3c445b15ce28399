# The pitch tracker's weights, which end up in runs/pitch/pitch.npz.
#   torch-hosst fit --config configs/pitch.yaml
# To fine-tune the shipped weights on a folder of your own, add:
#   --model.start shipped --data.labelled FOLDER --model.learning_rate 1e-3 --trainer.max_epochs 2
seed_everything: 0
trainer:
  max_epochs: 48
  default_root_dir: runs/pitch
  reload_dataloaders_every_n_epochs: 1
  num_sanity_val_steps: 0
  devices: 1
model:
  learning_rate: 6.0e-3
data:
  class_path: torch_hosst.training.PitchExamples
  init_args:
    # The other noises are kept for benchmarks/pitch.py.
    noises:
      - noise/chainsaw_[15]-*.flac
      - noise/fire_[25]-*.flac
      - noise/helicopter_[25]-*.flac
      - noise/rain_[12]-*.flac
      - noise/sea_waves_[13]-*.flac
    unlabelled:
      - speech/*.flac
      - music/trumpet.flac
      - music/flute_C4.flac
      - music/contrabass_A2.flac
