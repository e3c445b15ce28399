# Error against the network's multiply-adds:  python -m benchmarks.work [TASK ...]
#
# An arm is tried on planes of about 256 and 1,024 cells, and the spectrogram also on 4,096. For each
# size a short training on the first network chooses among the task's shapes and the arm's windows,
# by validation error. Each network is then trained to the end as in experiments.yaml, from each
# seed. Every example draws its noise from `snr`, and the test split is scored at each of `test_snrs`.
#
# The question: at each test SNR, what is the least work at which the squeezed channels err no more
# than the best of all the baselines' networks, and than each baseline that no cheaper one beats?

seeds: [1, 2, 3]
tuning: {steps: 400, seeds: [0]}
to_the_end: {first: 1000, gain: 0.05}
networks:
  256: [[8, 16, 24], [16, 32, 48]]
  1024: [[8, 16, 24], [16, 32, 48]]
  4096: [[8, 16, 32, 48]]

arms:
  spectrogram: {sizes: [256, 1024, 4096], front_end: {channels: [spectrogram], floor: noise}}
  # Its candidates are each run of four neighbours among the task's windows.
  stack: {sizes: [256, 1024], front_end: {channels: [spectrogram], floor: noise}}
  squeezed:
    sizes: [256, 1024]
    front_end:
      {channels: [spectrogram, squeezed, offset, chirp], floor: noise, estimator: pooled, order: 4}

# A shape is the number of rows, evenly spread over `band`, and the hop. Windows are sigmas.
tasks:
  radar:
    {sample_rate: 1, outputs: 12, bands: 1, snr: [-5, 0, 5, 10, 15], test_snrs: [-5, 5, 15],
     frames: {n_fft: 192, onesided: false}, band: [-0.5, 0.5], windows: [6, 10, 16, 24, 38],
     shapes: {256: [[16, 17]], 1024: [[32, 8]], 4096: [[64, 4]]}}
  vibrato:
    {sample_rate: 8000, outputs: 1, bands: 1, snr: [0, 10, 20], test_snrs: [0, 20],
     frames: {n_fft: 768}, band: [850, 3150], windows: [0.004, 0.006, 0.009, 0.013, 0.019],
     shapes: {256: [[20, 128], [36, 256]], 1024: [[80, 128], [40, 64]], 4096: [[164, 64], [84, 32]]}}
