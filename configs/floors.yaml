# What the floor does to training, and to a model that meets noise:  python -m benchmarks.floors
#
# The task is the digits of experiments.yaml, whose clips have a peak of 1. The front end is the
# pooled arm with the task's second window. Nothing is tuned, and each run goes to the end.

floors: [noise, running, 1.0e-8, 1.0e-5, 1.0e-3]
test_snrs: [null, 20, 10, 0]
# Every floor trains on clean clips. These also train on clips that each draw one of `test_snrs`.
in_noise: [noise, running]
