# What stretching and shifting are worth in training:  python -m benchmarks.augmentations [TASK ...]
#
# The tasks and network are those of experiments.yaml, with few, clean examples. The front end is
# its pooled arm with the task's second window. Who is held out rotates from fold to fold, and a
# seed draws the training examples and the first weights, which all arms share.
#
# In each fold, SpecAugment takes the strength of least validation error after a short training.
# Every other arm adds to those masks, and takes its own strength by the same rule. The choice is
# then trained to the end, as in experiments.yaml, and only those runs see the test split.

seeds: {digits: [1, 2, 3, 4], tones: [1, 2, 3, 4, 5], finch: [1, 2, 3, 4]}
folds: {digits: 6, tones: 2, finch: 3}
window: 1
tuning: {steps: 120, copies: 8, seeds: [0, 100]}  # `copies` are the draws of each example
copies: 24
SpecAugment: [0.1, 0.2, 0.35]  # the widest masks, as shares of the rows and of the frames

# A strength of k shifts by up to k semitones each way, and stretches by up to 2^(k / 6).
# Speed perturbation resamples by up to the same k semitones.
strengths: [1, 2, 4]
arms: [speed, torchaudio, ours]

# With --others: the rest of the augmentations, on the first fold, each with its strengths.
others:
  WarpFrequency: [1.03, 1.1, 1.25]  # the largest factor; with Jitter
  ShiftHarmonics: [1.03, 1.1, 1.25]
  ModeGain: [3, 6, 12]  # dB each way
  ResidualGain: [3, 6, 12]
  MixModes: [-18, -9, 0]  # the highest level in dB
