"""The emulated route's constants."""

# --- The emulated route: when it is taken ---

EMULATED_BELOW = (
    2000  # calls; from here a mixture alone gives a few per cent, in a tenth of the time
)
DISCRETE_EMULATED_BELOW = 1000  # a staircase is hard to emulate, so tables take over sooner
MOST_EMULATED_INPUTS = 1000  # each stage of the chains takes an eigendecomposition of this size
GP_RESIDUALS_UP_TO = 200  # calls; with more, a network copes better with residuals of all sizes
GP_UP_TO = 700  # with other data, or margins: beyond, it is full and several times as slow
NONLINEAR_ERROR = (
    0.5  # in log-likelihood; a quadratic that misses by more misleads the direct route
)
USELESS_LUCK = (
    2.3  # errors by which the event lies beyond the emulator's: 1 call in 100 would hit it
)
USELESS_POWER = 0.15  # of the likelihood; the correcting calls could not make up the rest
TRIAL_SHARE = 0.4  # of the training calls, before an emulator is given up

# --- The emulated route: training ---

EMULATOR_SHARE = 0.65  # of the calls at most; the rest is enough to correct it to a few per cent
FIRST_DESIGN_SHARE = 0.12  # of the calls, or enough for a linear fit, up to the next share
LARGEST_FIRST_DESIGN = 0.4
EMULATOR_ROUNDS = 9  # after the first; each lets the calls follow what the last one showed
MOST_ROUNDS = 20  # with the correcting batches, workers then wait for one another about 25 times
EMULATED_CHAINS = 1024  # a mode with 1 % of the probability holds ten; the estimate uses twice this
FIRST_LEVEL = 2.0  # in s, before anything is known: the first design reaches about this far
TRUSTED_CLIMB = 3.5  # in s, each round; farther out an emulator is only a guess
SUPPORTING_SHARE = 0.03  # of the chains, beyond a level for p_ref to move there
MOST_CLIMBS = 8  # trainings of V in a round; each gains about 2 in s
KNOT_SPACING = 0.5  # in s; closer knots would follow the sampling noise of s
STEIN_STATES = 128  # with more, the test would reject a V that is good enough to sample under
SETTLED_DOUBT = 0.05  # the share of the event that the emulator may have on the wrong side
SETTLED_VARIANCE = 0.1  # of the log-likelihood's error; it adds this to each call's variance
SETTLED_CHANGE = 0.15  # in s from round to round, which is twice the chains' own noise

# Where a round's calls go. Shares are relative, and those of the data count only with data.
THRESHOLD_SHARE = 0.2  # all along the threshold, so that no stretch of it goes unchecked
DOUBT_SHARE = 0.3  # where most probability may be on the wrong side, which halves errors at kinks
SCOUT_SHARE_OF_ROUND = 0.125  # without data: a fifth of a round looks for other modes
WAY_UP_SHARE, POSTERIOR_SHARE, TEMPERED_SHARE, BEYOND_SHARE = 0.15, 0.2, 0.15, 0.25
MOST_SPREAD_OUT = 150  # calls in a group; more cover their region well enough at random

# --- The emulated route: fitting ---

HELD_OUT_EVERY = 5  # one point in so many measures the very first fit
ERROR_QUANTILE, ERROR_SCORE = 0.85, 1.44  # of absolute errors, and its value for a normal one
LEAST_ERROR = 1e-6  # of values of order one; below that lies rounding
MOST_BENT = 32  # outputs that get a scale of their own; more are left straight
ABSURD = 1e12  # times a typical value: a number that stands for infinity
TAIL_MISFIT = 20.0  # a rare event may lie this far above the posterior's sum of squared residuals

# --- The emulated route: the estimate ---

BLOCK = 4096  # candidates in one replicate, and in one pass through the emulators
LEAST_BLOCKS = 8  # their spread measures the candidates' error
MOST_CANDIDATES, MOST_CANDIDATE_VALUES = 400_000, 20_000_000  # a few seconds, and 160 MB
CANDIDATES_PER_CALL = 10  # so that few are called for certain
MOST_CANDIDATES_PER_CALL = 800  # their error is then small beside the calls', however poor they are
SNAPSHOTS = 3  # of the chains, a move apart, for each fit of the proposal
MOST_REPAIRS = 5  # refits to where the proposal is thin; chains seldom reach a curved sheet's ends
REPAIRED_INPUTS = 60  # a refit takes time in proportion to the inputs, and above this gets one
CALLS_PER_REPAIR = 100  # with few correcting calls, their own error hides what a refit gains
GOOD_EFFICIENCY = 0.25  # effective draws for each draw; further refits would gain little
PLANES = 512  # tangent planes; about as many modes can be told apart
MOST_CLUSTERED_INPUTS = 64  # with more, a mixture with free directions is too slow to evaluate
DESIGN_POINT_STEPS = 4  # one is exact for a linear margin, and the parts need only be near
SOFTNESS = 0.2  # in s: the proposal reaches this far below the threshold, and the emulator's error
CANDIDATE_SHARES = (0.6, 0.15, 0.3, 0.05)  # the event, the way up, the posterior, or else the prior
SURE = 2.5  # errors inside the event, beyond which candidates form a stratum of their own
SURE_VARIANCE = 0.01  # granted to each of them all the same, so that the claim is checked
CHECKING_SHARE = 0.3  # of the calls at least go to them, if they hold all the probability
WIDE_ERRORS, WIDE_MARGIN = 3.0, 0.3  # the defensive band: times the error, and at least this in s
# Shares of the correcting calls: the event, the defensive band, the way up (for the exceedance
# curve), events that the emulated data rule out, and the posterior (for the evidence).
CALL_SHARES = (0.72, 0.12, 0.16, 0.08, 0.55)
UNSEEN_CALLS = 0.5  # taken to be in doubt however well all agree; 2 standard errors make one call
LARGEST_BATCH, MOST_BATCHES = 12_000, 5  # the candidates of a batch are held in memory
FEW_OUTSIDE = 200  # calls outside the event, below which the emulator draws the curve there

# --- The emulated route: warnings ---

LEAST_HITS = 4  # effective calls in the event; they are chosen, so few say much
LARGEST_EMULATED_COV = 0.3  # beyond this, the variance of so few calls is itself a guess
LARGEST_SURPRISE = 0.15  # the share of the estimate from calls that the emulator held safe
STRAY_SHARE = 0.01  # of the calls in the event; a network misses a few in a thousand anywhere
SURPRISING = 4.0  # errors
CHAIN_VARIANCE_FACTOR = 4.0  # resampled chains are copies of one another, to about this extent
