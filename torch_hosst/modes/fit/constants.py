"""What the fit is tuned by. A cost is twice a description length in nats."""

# Thresholds: they decide what is a mode.
SEED = 7.0  # times the noise's power: a peak that noise seldom reaches, and so starts a track
LIKELY = 3.0  # times the noise's power: a cell counts for a track above this, and against it below
STRONG = 12.0  # times the noise's power: higher ridges count alike, so none lures a track away
DECISIVE = 12.0  # in a track's score: so much gain makes it a track, and so much loss ends it
MASKED = 3e-3  # of a fitted mode's power: what its fit may leave beside it, which is no new mode
FAINT = 0.05  # of a mode's amplitude nearby: below this it has stopped
SURE = 2.0  # standard deviations of a mode's amplitude: below this, too, it has stopped
HUMP = 10.0  # times the noise's usual power: a rise in its spectrum that may be a slow mode
QUIETEST = 1e-7  # of the signal's power: anything weaker is taken for the input's rounding
UNEXPLAINED = 3.0  # times the least residual: a window that leaves more took modes for noise
ROUNDING = (
    30.0  # machine epsilons of the peak: a drift that leaves less than this was all there was
)
VALLEY = 0.3  # of the lower of two peaks: a wavelet plane this low between them can be cut

# Distances: which pieces belong together.
CLOSE = 0.8  # cycles in a sigma: tracks this near cannot be told apart, so may be one mode
NEAR = 3.0  # cycles in a sigma: a piece this near may resume a mode that has stopped
LONGEST_GAP = 12  # sigmas: a straight line does not carry a track further
NARROWEST_BAND = 1.5  # octaves: a smaller band gains nothing from a window of its own

# Prices: what a mode must explain to be kept.
PER_PARAMETER = 3.0  # cost; one that only fits noise saves about 1
PER_MODE = 22.0  # cost, of saying that a mode is there
FLAT_NOISE = 20.0  # cost, of taking the noise's humps for modes, which is the likelier to fit noise
BENDING = 1.5  # of a track's score, for each squared bin by which it turns or strays in a frame

# Tolerances: they keep a fit from coming loose.
LOCKS = (3.0, 10.0)  # times the data's weight: an envelope's stiffness in two attempts at a phase
BRIDGE = 4.0  # times the data's weight: a rough frequency's stiffness, which spans its gaps
SLACK = 2e-2  # of a new mode's power: noise to allow for, so that crossing modes share fairly
TIGHTENING = 0.03  # the factor on that slack after each trim, as the fit becomes surer
CROWD = 20.0  # ratio of powers: a mode is misled even by another that is this much weaker
MARGIN = 5  # knots by which a mode may outlast its track, since a window blurs its ends
ROOM = 3  # knots that a trimmed mode keeps beyond its life, to grow into

# Sizes and budgets: more would cost time.
KNOTS = 4  # of a spline in a sigma, which follows all that the window can show
NARROWEST = 2 * KNOTS  # samples of sigma
WIDEST = 4096  # samples of sigma, unless the band is too low for that
WINDOWS = 8  # of the widest sigma must fit into the signal, or the noise cannot be measured
TRIES = 3  # rounds of looking in the residual, sweeps in a step, and windows searched in full
GLANCE = 16  # tracks by which a window is judged
