"""What the fit is tuned by. A cost is twice a description length in nats."""

# Thresholds: they decide what is a mode.
SEED = 7.0  # times the noise's power: a peak that noise seldom reaches, and so starts a track
LIKELY = 3.0  # times the noise's power: a cell counts for a track above this, and against it below
STRONG = 12.0  # times the noise's power: higher ridges count alike, so none lures a track away
DECISIVE = 12.0  # in a track's score: so much gain makes it a track, and so much loss ends it
MASKED = 3e-3  # of a fitted mode's power: what its fit may leave beside it, which is no new mode
SMOOTH = 0.5  # of the power that is spread evenly across a frame, which counts as noise
LOUD = 1e3  # times the noise's power: beside a louder mode, a faint one must stand out more
FAINT = 0.05  # of a mode's amplitude nearby: below this it has stopped
FADED = 0.2  # of a mode's amplitude nearby: below this its ends may go unreported
SURE = 2.0  # standard deviations of a mode's amplitude: below this, too, it has stopped
HUMP = 10.0  # times the noise's usual power: a rise in its spectrum that may be a slow mode
QUIETEST = 1e-7  # of the signal's power: anything weaker is taken for the input's rounding
BESIDE_SILENCE = 4e-4  # of the signal's power: the least noise, if it switches on or off
FINE_ENOUGH = 3e-3  # of the signal's power, as white noise: windows are not judged by less
UNEXPLAINED = 3.0  # times the least residual: a window that leaves more took modes for noise
SIDEBANDS = 4  # modes, or more, that may be one whose frequency swings
STEADY = 0.7  # of a mode's life: its effective duration if its amplitude does not beat
ROUNDING = (
    30.0  # machine epsilons of the peak: a drift that leaves less than this was all there was
)
ATTACK = 4.0  # times a mode's recent amplitude: a rise to this within a sigma is a new stroke
SUDDEN = 4.0  # times a frequency's spread on either side: a step this large is a new note
FEWEST_CYCLES = 1.5  # in a piece, or it is a bump and no oscillation
BRIEF = 3.0  # sigmas: a shorter piece may be what a stronger one throws off as it changes
SMALL = (
    0.5,
    0.5,
    0.15,
)  # of a mode's duration, power and energy: less, on top of it, is part of it
NEGLIGIBLE = 1e-4  # of a power: a brief piece beside the loudest, or a mode's ends beside it
SKIRT = 0.35  # of a mode's amplitude: what it throws off at a cycle in a sigma, and less beyond
VALLEY = 0.3  # of the lower of two peaks: a wavelet plane this low between them can be cut

# Distances: which pieces belong together.
CLOSE = 0.8  # cycles in a sigma: tracks this near cannot be told apart, so may be one mode
NEAR = 3.0  # cycles in a sigma: a piece this near may resume a mode that has stopped
LEAST_STEP = 0.03  # of a frequency, which is half a semitone: a smaller step is no new note
IN_TUNE = 0.004  # of a fundamental, for each harmonic and eight more: how far an overtone may miss
MISSING = 3  # harmonics, beyond an octave, that a stack may skip
NEARBY = 16  # knots on each side, beside which a mode may be faint
LONGEST_GAP = 12  # sigmas: a straight line does not carry a track further
LEAST_BAND = 24  # cycles in the signal: a narrower band leaves no window short enough to track by
NARROWEST_BAND = 1.5  # octaves: a smaller band gains nothing from a window of its own

# Prices: what a mode must explain to be kept.
PER_PARAMETER = 3.0  # cost; one that only fits noise saves about 1
PER_MODE = 22.0  # cost, of saying that a mode is there
SMOOTH_NOISE_FLOOR = (
    20.0  # cost, of taking the noise's humps for modes, which is the likelier to fit noise
)
BENDING = 1.5  # of a track's score, for each squared bin by which it turns or strays in a frame

# Tolerances: they keep a fit from coming loose.
LOCKS = (3.0, 10.0)  # times the data's weight: an envelope's stiffness in two attempts at a phase
UNEVEN = 30.0  # ratio of powers: a mode's quietest noise counts as at most this far below its usual
BRIDGE = 4.0  # times the data's weight: a rough frequency's stiffness, which spans its gaps
SLACK = 2e-2  # of a new mode's power: noise to allow for, so that crossing modes share fairly
TIGHTENING = 0.03  # the factor on that slack after each trim, as the fit becomes surer
CROWD = 20.0  # ratio of powers: a mode is misled even by another that is this much weaker
MARGIN = 5  # knots by which a mode may outlast its track, since a window blurs its ends
ROOM = 3  # knots that a trimmed mode keeps beyond its life, to grow into

# Sizes and budgets: more would cost time.
KNOTS = 4  # of a spline in a sigma, which follows all that the window can show
NARROWEST = 2 * KNOTS  # samples of sigma
WINDOWS = 2  # of the widest sigma must fit into the signal
EXCERPT = 48  # sigmas of the stretch on which windows are compared
CLOSER_LOOK = 16  # times the chosen sigma: the window under which the residual is checked
TRIES = 3  # rounds of looking in the residual, sweeps in a step, and windows searched in full
MEETINGS = 10  # of modes, that are fitted afresh in a round
COARSE_TRACKS = (
    12  # tracks through a whole excerpt, or more that are shorter, by which a window is judged
)
