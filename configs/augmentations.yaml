# What stretching and shifting are worth in training:  python -m benchmarks.augmentations [TASK ...]
#
# Tasks, network and budget are those of experiments.yaml with few, clean examples. The front end is
# its pooled arm with the task's second window. Who is held out rotates from fold to fold, and a
# seed draws the training examples and the first weights, which all arms share.
#
# In each fold, SpecAugment takes the strength of least validation error over the seeds. Every other
# arm adds to those masks, and takes its own strength by the same rule.

seeds: {digits: [1, 2, 3, 4], tones: [1, 2, 3, 4, 5], finch: [1, 2, 3, 4]}
folds: {digits: 6, tones: 2, finch: 3}
window: 1

# A strength of k shifts by up to k semitones each way, and stretches by up to 2^(k / 6).
# Speed perturbation resamples by up to the same k semitones.
strengths: [1, 2, 4]
arms: [speed, torchaudio, ours]
