# The protocol of docs/results.md:  python -m benchmarks.experiments [TASK ...]
#
# For each task and level of noise, every candidate of an arm gets a short training and is scored on
# the validation split. The best is then trained to the end from each of `seeds`, and only those
# runs see the test split. A candidate is the arm's settings, the task's rows, and a window.

seeds: [1, 2, 3]
snrs: [null, 0]
tuning: {steps: 240, seeds: [0]}
# Cycles of the learning rate follow each other, each twice as long as the last, until one lowers
# the validation error by less than this share. The best cycle's weights are tested.
to_the_end: {first: 250, gain: 0.05}
widths: [16, 32, 48]

arms:
  spectrogram: &spectrogram {channels: [spectrogram], floor: noise}
  # As many channels: the task's four windows, or its widest Gaussian with three halvings of it.
  stack: *spectrogram
  # As many cells: twice the rows and twice the frames. One more layer lets the network see as far.
  finer: *spectrogram
  pooled: &pooled
    {channels: [spectrogram, squeezed, offset, chirp], floor: noise, learn_gains: true, estimator: pooled}
  wavelet: *pooled
finer_widths: [8, 16, 32, 48]

# One more arm is the pooled arm's choice with this in place of its window. Nothing in it is tuned.
adaptive: {sigma: adaptive, window: gaussian}

# `unit` turns the error into a rate a minute. `few`, `modes` and `stack` are for augmentations.yaml.
tasks:
  digits:
    {sample_rate: 8000, outputs: 10, bands: 3, few: 10, hop_length: 200,
     rows: {n_fft: 320, n_mels: 32},
     windows: [{sigma: 0.003}, {sigma: 0.005}, {sigma: 0.008}, {window: hann}],
     octaves: {f_min: 150, f_max: 3700, voices: 7},
     wavelet: [{cycles: 4}, {cycles: 8}, {cycles: 16}],
     modes: {n_fft: 512, f_max: 1500}, stack: {harmonics: 8, f_min: 80, f_max: 250}}
  tones:
    {sample_rate: 8000, outputs: 4, bands: 1, few: 10, hop_length: 256,
     rows: {n_fft: 640, n_mels: 32, f_min: 60, f_max: 1500},
     windows: [{sigma: 0.007}, {sigma: 0.011}, {sigma: 0.016}, {window: hann}],
     octaves: {f_min: 70, f_max: 1520, voices: 7},
     wavelet: [{cycles: 3}, {cycles: 6}, {cycles: 12}],
     modes: {n_fft: 512, f_max: 2000}, stack: {harmonics: 6, f_min: 80, f_max: 450}}
  finch:
    {sample_rate: 32000, outputs: 18, bands: 3, few: 3, hop_length: 160,
     rows: {n_fft: 640, n_mels: 32, f_min: 500, f_max: 12000},
     windows: [{sigma: 0.0015}, {sigma: 0.0025}, {sigma: 0.004}, {window: hann}],
     octaves: {f_min: 500, f_max: 11000, voices: 7},
     wavelet: [{cycles: 6}, {cycles: 12}, {cycles: 24}],
     modes: {n_fft: 256, f_min: 500, f_max: 12000}, stack: {harmonics: 4, f_min: 700, f_max: 4000}}
  pulse:
    {sample_rate: 25, outputs: 1, unit: 90, bands: 4, few: 64, hop_length: 32,
     rows: {n_fft: 224, f_min: 0.55, f_max: 4.05},
     windows: [{sigma: 0.9}, {sigma: 1.4}, {sigma: 2.2}, {window: hann}],
     octaves: {f_min: 0.55, f_max: 4, voices: 11},
     wavelet: [{cycles: 2}, {cycles: 3}, {cycles: 5}]}
  breathing:
    {sample_rate: 6.25, outputs: 1, unit: 18, bands: 4, few: 64, hop_length: 25,
     rows: {n_fft: 280, f_min: 0.08, f_max: 0.8},
     windows: [{sigma: 4.5}, {sigma: 7}, {sigma: 11}, {window: hann}],
     octaves: {f_min: 0.09, f_max: 0.8, voices: 10},
     wavelet: [{cycles: 2}, {cycles: 3}, {cycles: 5}]}
