# The protocol of docs/results.md:  python -m benchmarks.experiments [TASK ...]
#
# For each task, size and level of noise, every candidate of an arm is trained and scored on the
# validation split. The best is then trained from each of `seeds`, and only those runs see the test
# split. A candidate is the arm's settings, the task's rows, and one entry of the task's list.

seeds: [1, 2, 3, 4, 5]
sizes:
  full: {steps: 240, tuning_seeds: [0]}
  few: {steps: 120, tuning_seeds: [0, 6]}

arms:
  spectrogram: {channels: [spectrogram], floor: noise}
  pooled: &pooled
    {channels: [spectrogram, squeezed, offset, chirp], floor: noise, learn_gains: true, estimator: pooled}
  wavelet: *pooled

# One more arm is the pooled arm's choice with this in place of its window. Nothing in it is tuned.
adaptive: {sigma: adaptive, window: gaussian}

# On top of the pooled arm's choice, with few, clean examples. Each example is drawn `copies` times.
copies: 8
augmentations:
  SpecAugment: [0.1, 0.2, 0.35]  # the widest masks, as shares of the rows and of the frames
  WarpFrequency: [1.03, 1.1, 1.25]  # the largest factor; with Jitter
  ShiftHarmonics: [1.03, 1.1, 1.25]
  ModeGain: [3, 6, 12]  # dB each way
  ResidualGain: [3, 6, 12]
  MixModes: [-18, -9, 0]  # the highest level in dB

# `few` is the examples of each label, or in all. `unit` turns the error into a rate a minute.
tasks:
  digits:
    {sample_rate: 8000, outputs: 10, bands: 3, few: 10, hop_length: 200,
     rows: {n_fft: 320, n_mels: 32},
     spectrogram: &digits [{sigma: 0.003}, {sigma: 0.005}, {sigma: 0.008}, {window: hann}],
     pooled: *digits,
     octaves: {f_min: 150, f_max: 3700, voices: 7},
     wavelet: [{cycles: 4}, {cycles: 8}, {cycles: 16}],
     modes: {n_fft: 512, f_max: 1500}, stack: {harmonics: 8, f_min: 80, f_max: 250}}
  tones:
    {sample_rate: 8000, outputs: 4, bands: 1, few: 10, hop_length: 256,
     rows: {n_fft: 640, n_mels: 32, f_min: 60, f_max: 1500},
     spectrogram: &tones [{sigma: 0.007}, {sigma: 0.011}, {sigma: 0.016}, {window: hann}],
     pooled: *tones,
     octaves: {f_min: 70, f_max: 1520, voices: 7},
     wavelet: [{cycles: 3}, {cycles: 6}, {cycles: 12}],
     modes: {n_fft: 512, f_max: 2000}, stack: {harmonics: 6, f_min: 80, f_max: 450}}
  finch:
    {sample_rate: 32000, outputs: 18, bands: 3, few: 3, hop_length: 160,
     rows: {n_fft: 640, n_mels: 32, f_min: 500, f_max: 12000},
     spectrogram: &finch [{sigma: 0.0015}, {sigma: 0.0025}, {sigma: 0.004}, {window: hann}],
     pooled: *finch,
     octaves: {f_min: 500, f_max: 11000, voices: 7},
     wavelet: [{cycles: 6}, {cycles: 12}, {cycles: 24}],
     modes: {n_fft: 256, f_min: 500, f_max: 12000}, stack: {harmonics: 4, f_min: 700, f_max: 4000}}
  pulse:
    {sample_rate: 25, outputs: 1, unit: 90, bands: 4, few: 64, hop_length: 32,
     rows: {n_fft: 224, f_min: 0.55, f_max: 4.05},
     spectrogram: &pulse [{sigma: 0.9}, {sigma: 1.4}, {sigma: 2.2}, {window: hann}],
     pooled: *pulse,
     octaves: {f_min: 0.55, f_max: 4, voices: 11},
     wavelet: [{cycles: 2}, {cycles: 3}, {cycles: 5}]}
  breathing:
    {sample_rate: 6.25, outputs: 1, unit: 18, bands: 4, few: 64, hop_length: 25,
     rows: {n_fft: 280, f_min: 0.08, f_max: 0.8},
     spectrogram: &breathing [{sigma: 4.5}, {sigma: 7}, {sigma: 11}, {window: hann}],
     pooled: *breathing,
     octaves: {f_min: 0.09, f_max: 0.8, voices: 10},
     wavelet: [{cycles: 2}, {cycles: 3}, {cycles: 5}]}
  vibrato:
    {sample_rate: 8000, outputs: 1, bands: 1, hop_length: 128, snr: [20, 0],
     sizes: {full: {steps: 512, tuning_seeds: [0]}},
     rows: {f_min: 850, f_max: 3150},
     spectrogram: [{n_fft: 192, window: hann}, {n_fft: 256, window: hann}, {n_fft: 384, window: hann},
                   {n_fft: 512, sigma: 0.016}],
     pooled: [{n_fft: 400, sigma: 0.0125, channels: &modulation [spectrogram, offset, chirp]},
              {n_fft: 512, sigma: 0.016, channels: *modulation, order: 4},
              {n_fft: 512, sigma: 0.016, channels: *modulation, order: 4, learn_gains: false},
              {n_fft: 512, sigma: 0.016, channels: *modulation, pool_width: 2, learn_gains: false}],
     octaves: {f_min: 850, f_max: 3150, voices: 48},
     wavelet: [{cycles: 16, channels: *modulation}, {cycles: 28, channels: *modulation}]}
