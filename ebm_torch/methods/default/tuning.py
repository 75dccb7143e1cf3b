"""The tuning constants of the default method: of its loop, and of its three routes.

Each has its meaning and the reason for its size. None was chosen for one problem. Those of the
proposals, moves and emulators stand at the top of their own files, which lie below this package.
A level is in s, the reliability index; a density ratio or a divergence is in nats.
"""

import math

# The run
MOST_DENSE_INPUTS = 1000  # with more, no route forms a matrix of inputs by inputs unless told to
MOST_INPUTS = 3000  # even then: its memory grows with their square, and its time with their cube
S_RANGE = (-5.0, 15.0)  # of V's features; 15 is a probability of 1e-51, and a trend goes on
FARTHEST = 36.0  # no call lies beyond this + √d; the prior's mass there is below 1e-281
ESCAPED_SHARE = 1e-3  # of the estimate beyond that distance earns a warning; less cannot show
LOWEST_LOG_LIKELIHOOD = -1e30  # lower stands for −inf: above float32's lowest, below any misfit

# Training V
BIN_WIDTH = 0.2  # of the histogram that V is trained on: a fifth of p_ref's scale
HIGHEST_BIN = 45.0  # float64 has no probability that small
REFERENCE_NODES = 512  # quantiles that stand for p_ref; they reach out to three sigma
TRAINED_FROM = 0.1  # V is not trusted below this quantile of p_ref, where it has few nodes
SGD_BLOCK = 8  # steps between looks at the divergence; momentum needs a few to show a trend
GOOD_ENOUGH = 0.02  # a divergence that ends training; the histogram's own noise is larger
SETTLED = 0.3  # below this, slow progress means that the fit is done and not that it is stuck
RATE_UP, RATE_DOWN = 1.5, 0.5  # down is the larger step, so that the rate cannot oscillate

# The direct route's rounds
ROUND_SHARE = 0.04  # of the budget: nine rounds, the first a double one, fit in training's share
LEAST_ROUND, FEWEST_ROUNDS = 100, 12  # a fit needs that many points, unless rounds get too few
LARGEST_ROUND, ROUND_PER_INPUT = 5000, 10  # beyond the larger of these a round learns little more
TARGET_ROUND = 0.1  # times target_cov⁻² calls: training then costs about as much as the estimate
LEAST_TARGET_ROUND, TARGET_ROUND_PER_INPUT = 200, 3  # what a regression on the inputs needs
LEAST_ROUNDS = 4  # that a budget must allow: two to train and two to estimate
CHAINS = (16, 128)  # the Stein test needs 11, and gains little from more than 128
MOVES_PER_ROUND = 6  # for each chain: enough to forget the last round at 50 % acceptance
FIRST_STEP = 0.5  # of a local move; it adapts from there
LATE_SHARE = 0.8  # of the budget: a run that has not arrived makes the best of its event points
BLIND_ROUNDS = 3  # tries at finding any likelihood; the scouts have then reached seven sigma

# The climb
ELITE_SHARE = 0.1  # of a round, in effective points, lies above a level, as in subset simulation
ELITE = (3, 200)  # limits on that number: a mean needs a few, and a mixture no more than 200
LEAST_CLIMB = 0.25  # each round, so that a poor fit cannot hold the level for ever
HIGHEST_LEVEL = 37.0  # a tail beyond it is too small for float64
BULK_SHARES = (0.55, 0.2)  # of a round, with data: until the posterior is reached, and after

# Scouts
SCOUT_SHARES = (0.25, 0.1, 0.6)  # of the first round, of a later one, and on a plateau
FIRST_REACH = 4.0  # how far out they look before anything is known: a typical rare event
STALL_REACH, FARTHEST_REACH = 1.5, 12.0  # added for each round on a plateau, up to 1e-33
RARE_STATES = 2  # discrete inputs of one scout that take any state alike; more blur the weights
SURVEY_SHARE = 0.05  # of the calls left after training; it costs 2.5 % in error
LEAST_SURVEY = 120  # one in 20 hits a given mode, so it is missed one time in 400
SURVEY_ROUNDS = 4  # at most so many rounds' calls, as its worth does not grow with the budget
SURVEY_BEYOND = 0.25  # spikes lie this far past the level, where a mode that matters has begun
SPIKE_CHANCE = 0.3  # for each input; more would drown a switch in the other spikes
FRUITFUL = 0.02  # the survey is repeated while it adds this share, about the estimate's error
RESURVEY_SHARE = 0.125  # of the calls left, at most, for each repeat
OUTLIER = 4.0  # nats by which a point fits the data better than expected; chance gives 2 or 3
OUTLIER_SPREADS = (0.3, 0.1)  # of the draws around it: for a mode whose width is unknown
OUTLIER_SHARE = 0.1  # of a round, when there is such a point

# Fitting the proposal
POOR_FIT = 1.2  # a held-out divergence at which tables are tried; a half space gives 0.5
POOR_SIZE = 0.2  # and only below this effective share of a batch; above, they cost time for little
TABLE_SHARES = (0.05, 0.95, 19)  # a grid, on which either kind of part can still prove itself
TRIAL_TABLE_SHARE = 0.3  # when they are first tried: enough draws to be judged by
DISCRETE_TABLE_SHARE = 0.8  # at least, if all inputs are discrete; a network loses cuts with less
TABLE_RETRY = 0.5  # nats by which the fit must worsen before tables that lost are tried again
TABLE_POINTS = 3000  # fifty for each of the most parts
NEAR_POINTS = (16, 10)  # times the elite, for 32 Gaussians; fewer where tables lead, which blur
NEAR_NATS = 6.0  # points that came close are at most this much likelier than the event
SUBSPACE_SHARE = 0.7  # of the Gaussian parts; the rest guard against a direction left out
REUSED_SHARE = 0.5  # added to the first round, near reused calls; they may be about another event

# Leaving the direct route
LOST_GAIN = (0.25, 0.5)  # of the prior's divergence removed, at least; the second if degenerate
LOST_SIZE = 0.025  # effective share of a round; subset simulation does as well as 0.003
LEAST_LOCAL_CALLS = 1500  # for 8 levels of 50 chains; with fewer the interval would not hold
TRIAL_SHARE = 0.03  # of the budget for slopes; it costs the local route 2 % in error
TRIAL_DIFFERENCE = 0.002  # small, because curvature would turn a slope out of its subspace
IN_SPAN = 0.1  # a unit slope with less than this outside the earlier ones' span is a repeat
MOST_SLOPES = 12  # the most dimensions in which clusters are sought
SAME_MODE = 0.02  # in s: a plane that predicts a point this well has found that point's mode

# The estimate
FIRST_BATCH_SHARE = 0.15  # of what is left; doubling gives three batches, the last the largest
LEAST_BATCH = 64  # four draws for each replicate
LAST_BATCH = (2.5, 1.2)  # with less than this times a batch left it takes all; 1.2 with a target
REFIT_GROWTH = 1.3  # the posterior's proposal is refitted when the archive has grown by this
REPLICATES = 16  # Student's factor is then 9 % above the normal one, and the strata stay fine
BIASED_SHARE, SCOUT_SHARE = 0.07, 0.03  # defensive draws, which bound the weights
LEAD_SHARE = 0.6  # times the root of the neglected mass, as Neyman's allocation would have it
COMMON = 0.2  # from this probability up, the complement is worth sampling as well
BULK_SHARE = (0.35, 0.7)  # least and most, for the ratio's denominator, which is the easier sum
HEAVY, FOREIGN = 20, math.log(10)  # a draw this heavy and this unexpected marks a new mode
TARGET_MARGIN = 1.3  # aiming past target_cov, a variance that is low by chance ends few runs
MOST_GROWTH = 3  # times the draws so far in one batch, since an early COV is rough

# Screening
SCREENED_SHARE = 0.75  # of the event's draws; the others bound the weights if the forecast errs
SURPLUS = (5, 24)  # candidates for each call: fewer gain little, and more cost time
CANDIDATES = 40_000  # in a whole run, where those limits allow: about a tenth of a second
SURPLUS_PER_MOMENT = 2.5  # times the weights' second moment, so that few are kept for certain
MOST_VALUES = 2**24  # in one batch of candidates: 130 MB
LEAST_SCREENED = 32  # two for each replicate
FORECAST_POINTS, FORECAST_PER_INPUT = 2000, 10  # three or more for each term of the regression
WIDEST_MARGIN = 3.0  # in s; a polynomial need not follow the model farther from the threshold
HEAVIEST, HEADROOM = 0.95, 1.0  # a nat above this quantile, a weight is taken for a safe point's

# Leads and probes
UNEXPLAINED = math.log(50)  # a lead's density over the parts'; a half space's edge gives 12
NEGLECT = math.log(10)  # a mode with so many times fewer draws than its due is a new one
NEGLIGIBLE = 1e-3  # of the probability: below the least error that a run reaches
MINOR = 3e-3  # a mode with a smaller share may be a saddle between two real ones
PATIENCE = 5  # leads in a row that come to nothing; a curved boundary gives any number of them
IDLE_SHARE, PROBE_SHARE = 0.08, 0.4  # of the budget: for those, and for all leads together
DIFFERENCE = 0.05  # in u, for a slope: wide enough for output that was rounded
WIDEST_DIFFERENCE = 0.5  # in u; over more, curvature would turn the slope
RETREAT = (0.95, 0.9, 0.84, 0.77, 0.69, 0.6, 0.5)  # of a lead's distance; scouts overshoot by less
GROUPED_FROM = 12  # inputs; with fewer, trying them in groups saves no calls
LINE = (-1.5, -1.0, -0.5, 0.0, 0.5, 1.0, 1.5, 2.0)  # past the level; farther on is negligible
TURNS, ALIGNED = 3, 0.99  # slopes for one lead, and the cosine at which two of them agree
TRUST_RADIUS = 4.0  # how much farther than the frame's centre a Newton step may lead
RESETS = 3  # passes over the inputs; the second removes those that stood in for one another
JUMP = 2.0  # times what its slope predicts, an input's effect is taken for a step
MOST_STEPS = 8  # with more stepped inputs the event is a count, which tables serve
STEP_SEARCH = (0.3, 0.4, 0.5, 0.6, 0.68, 0.76, 0.84, 0.92)  # shares of a value: 0.4 apart at five
MODE_DRAWS = 16  # half of them hit a real mode, and fewer than two do so one time in 4,000
LARGEST_CHANGE = 1e150  # of the score; its square is still finite

# Models with their own randomness
REPEATS, NOISY = 4, 0.3  # event points called again, and the mean fall in s that means noise
NOISE_CHECKS = (2.0, 3.0)  # residuals, in sigma, whose counts must suit a normal distribution
NOISE_LEVEL = 1e-3  # the p-value at which a count does not

# The local route. A level is in nats of −log P here.
FIRST_LEVEL = 2.0  # the first draws are independent, and so can bear a longer step
LEVEL_STEP, MOVES = 1.2, 6  # on a union of planes, 1 to 1.6 with 4 to 7 moves do about as well
LAST_LEVEL = 0.7  # below the threshold; half of the states are then in the event
WALL = 0.5  # p_ref's scale; on that union, 1 gave 10 % more error and 1.4 gave 25 %
CENTRE = 5.0  # V's argument at the level: inside S_RANGE, with room on both sides
DEPTH = 5.0  # scales below the level, where V's training ends and so chains may not go
SLOPE_FROM = 1.5  # on each side of the level, for the line that forecasts the levels to come
LEVELS_AHEAD = (7, 20)  # assumed when nothing is known, and the most that calls are shared among
RESERVE = 0.3  # of a population's calls, in case one more level is needed than was foreseen
MOST_SPURT = 1.5  # times the last population's calls; more are better spent on a second pass
LEAST_POPULATION = 96  # calls: 16 chains
LEAST_PASS = 200  # calls for each level of a further pass; smaller ones are biased
CALLS_PER_NAT = 5.0  # times nats² / cov² is a pass's cost; a union of planes takes about 4
FIRST_DRAWS = 0.08  # of the calls left, for a first population with data, as in a first round
LOST_WITNESS = 200  # times the estimate: chance gives a draw that heavy one time in 200
ODD_INPUT = 0.01  # the chance that any ordinary witness has an input that far out
ODD_SCORE = 2.0  # times the last chains' greatest excess; an exponential tail never gets there

# The local route's search for switches
MISSED_SHARE = 0.2  # of the estimate earns a warning: about this route's standard error
SPIKE_SHARE = 0.3  # of the estimate lies beyond a spike, so that a switch found there earns one
MOST_SUSPECTS = 48  # rare values, at a call each; the early calls in the event seldom have more
LEAST_PROMISE = 0.02  # of the estimate; a suspect's own call can understate it tenfold
MOST_SWITCHES, HOSTS = 2, 24  # suspects measured, and calls for each: good to about 30 %

# The emulated route: when it is taken
# Calls; from here a mixture alone gives a few per cent, in a tenth of the time.
EMULATED_BELOW = 2000
DIRECT_PER_INPUT = 80  # calls; with fewer, a mixture cannot learn a curved event or several modes
WELL_EMULATED_INPUTS = 125  # a full Gaussian process then has four calls for each
DISCRETE_EMULATED_BELOW = 1000  # with many discrete inputs, as in a network, tables win sooner
LINEAR_BY = 2  # direct rounds; a quadratic has then had the points to fit, if it ever will
# In log-likelihood; a quadratic that misses by more misleads the direct route.
NONLINEAR_ERROR = 0.5
# Errors by which the event lies beyond the emulator's: 1 call in 100 would hit it.
USELESS_LUCK = 2.3
USELESS_POWER = 0.15  # of the likelihood; the correcting calls could not make up the rest
USELESS_ROUNDS = 2  # in a row; in one, the calls may only be mending a false mode
PROBATION_SHARE = 0.4  # of the training calls, before an emulator is given up

# The emulated route: training
EMULATOR_SHARE = 0.65  # of the calls at most; the rest is enough to correct it to a few per cent
LEAST_PLANNED, PLANNED_PER_INPUT = 200, 100  # calls with target_cov, for each emulator to settle
PLANE_PER_INPUT, PLANE_SPARE = 1.5, 6  # calls for a linear fit, with some left to judge it by
FIRST_DESIGN_SHARE = 0.12  # of the calls, or enough for a linear fit, up to the next share
LARGEST_FIRST_DESIGN = 0.4  # more would leave too few calls to follow what it shows
# After the first; each lets the calls follow what the last one showed. There are fewer where the
# calls will fill a Gaussian process, since each fit is then slow and each round large.
EMULATOR_ROUNDS = (9, 7)
MOST_ROUNDS = 20  # with the correcting batches, workers then wait for one another about 25 times
LEAST_EMULATED_ROUND = 3  # calls: one each for the threshold, the doubt and the rest
EMULATED_CHAINS = (256, 384)  # they start afresh each round, so a mode that they lose comes back
CHAINS_PER_CALL = 0.1  # of the budget: a few states in each stage for each call of a round
FINAL_CHAINS = 768  # for the estimate: a mode with 1 % of the probability holds about eight
FIRST_DESIGN_LEVEL = 2.0  # in s, before anything is known: the first design reaches about this far
TRUSTED_CLIMB = 3.5  # in s, each round; farther out an emulator is only a guess
HOPELESS_LUCK = 2 * USELESS_LUCK  # errors; a level that needs so many is not raised further
SUPPORTING_SHARE = 0.03  # of the chains, beyond a level for p_ref to move there
MOST_CLIMBS = 8  # trainings of V in a round; each gains about 2 in s
KNOT_SPACING = 0.5  # in s; closer knots would follow the sampling noise of s
KNOT_RANGE = (-3, 4)  # from this s to so far past the level; no chain lies outside
STEIN_STATES = 64  # more would be relatives, and reject a V that is good enough to sample under
SETTLED_DOUBT = 0.05  # the share of the event that the emulator may have on the wrong side
SETTLED_VARIANCE = 0.1  # of the log-likelihood's error; it adds this to each call's variance
NEGLIGIBLE_DOUBT = 0.03  # of both together; further training would gain less than its calls do
ENOUGH_TO_EXPLORE = 300  # calls, of which a dozen far ones would show any mode as near as the event
SETTLED_CHANGE = 0.15  # in s from round to round, which is twice the chains' own noise

# Where a round's calls go. Shares are relative, and those of the data count only with data.
THRESHOLD_SHARE = 0.2  # all along the threshold, so that no stretch of it goes unchecked
DOUBT_SHARE = 0.3  # where most probability may be on the wrong side, which halves errors at kinks
SCOUT_SHARES_OF_ROUND = (0.125, 1.5)  # without data: a fifth of a round, or 3/4 on a plateau
LEAD_SHARE_OF_ROUND = 0.4  # when there are leads: nearly as much as for all that the chains hold
USUAL_GAP = 0.9  # a quantile of the chains' own: planes fit a wedge's tip poorly, yet it is known
LEAD_MOVES = 4  # each takes a chain about halfway from its lead to the mode's near edge
LEAD_REACH = 2.0  # in s past the level; a mode farther out has under a thousandth of the event
EMULATED_STALL_REACH = 0.5  # in s, each round on a plateau; longer steps would overshoot its edge
POSTERIOR_SHARE = 0.2  # for the evidence, which is the easier of the ratio's two sums
BEYOND_SHARE = 0.25  # just outside the chains' cloud; without them parts of a posterior get lost
AT_THRESHOLD = 3  # at least one call in so many lies on the threshold, and those come first
THRESHOLD_WIDTH = 0.5  # in s: half of p_ref's scale, so that calls fall close on both sides
DESIGN_REACH_SQUARED = 30  # the first design's last points can cross a plane at s = 5.5
WIDEST_WITH_DATA = 1.3  # with data the posterior comes first, and that seldom lies far out
SCOUT_BEYOND = 0.7  # in s; with few inputs, a scout that far past the level meets a wide arc of it
WHOLE_LEAP_INPUTS = 5  # with more inputs, a whole difference of two states leaves the posterior
FARTHEST_LEAP = 1.1  # times the farthest state's distance; beyond, the prior has little mass
ENOUGH_SOUGHT = 130  # calls, of which 100 are scouts: they miss a mode at the level one time in 60
SOUGHT_BY = 0.5  # of the calls; from there the Stein test may end a search that is unfinished
USUALLY_SOUGHT = 0.25  # what a call of an ordinary round counts for in that
MOST_CHALLENGED = 64  # margins in a round, the nearest to their thresholds
UNCALLED_SHARE = 0.02  # of the estimate; states with less chance cannot move it beyond its error
MOST_CHECKED_STRAYS = 4  # failed calls; more show by themselves whether they lie together
BESIDE = 0.1  # in u: a call this near a failed one fails too if the cause is the place
# States to choose calls among: so many for each call, and at least so many. Doubt is rare, and so
# is judged on more. The doubtful are fewer, so that spreading them out does not dilute it.
POOL, JUDGED_POOL, DOUBTFUL_POOL = (4, 1000), (4, 2000), (2, 200)
SCOUT_POOL = 8  # directions for each scout; one of them is then far from all earlier ones
REPULSION = 4  # a state's chance is this power of its distance; the very farthest are outliers
MOST_SPREAD_OUT = 150  # calls in a group; more cover their region well enough at random
MOST_AVOIDED = 3000  # earlier calls; the distances to more would take longer than a fit

# The emulated route: the estimate
LEAST_BLOCKS = 8  # of candidates; their spread measures the candidates' error
MOST_CANDIDATES, MOST_CANDIDATE_VALUES = 200_000, 20_000_000  # a few seconds, and 160 MB
MOST_CANDIDATES_PER_CALL = 500  # their error is then small beside the calls', however poor they are
LEAST_CANDIDATE_COV = 0.008  # less would take longer than all the rest of a run
CANDIDATES_PER_CALL = 6  # so that few are called for certain
LEAST_CANDIDATES_PER_CALL = 2  # whatever the memory, or there would be nothing to choose
CANDIDATE_VARIANCE = 0.25  # of the calls': they are free, and so are to add little error
CANDIDATE_MARGIN = 1.2  # on the number that should reach it, to save another pass
TRIAL_DRAWS = 4096  # for judging a proposal; they show a gap that holds 0.2 % of its mass
HEAVIEST_TRIAL = 6.0  # times the mean weight; a half space gives 4, and a gap's edge 15 or more
POOR_CANDIDATES = 0.04  # a COV of theirs that shows a gap in the proposal, which is then mended
THIN_PLACES = 30  # heaviest trial draws that count alike, so that a repair serves several gaps
SNAPSHOTS = 3  # of the chains, a move apart, for each fit of the proposal
MOST_REPAIRS = 5  # refits to where the proposal is thin; chains seldom reach a curved sheet's ends
REPAIRED_INPUTS = 60  # a refit takes time in proportion to the inputs, and above this gets one
CALLS_PER_REPAIR = 100  # with few correcting calls, their own error hides what a refit gains
PLANES = 512  # tangent planes; about as many modes can be told apart
FEW_PLANES = 128  # for the way up and for leads, which get few draws
MOST_MARGIN_PARTS = 1024  # the likeliest margins; each part slows every candidate
MARGIN_DEPTH = 100  # nats below the likeliest margin; a smaller share could underflow
NO_DESIGN_POINT = 1e3  # where a margin without a slope is put: finite, and of no probability
NO_CHANCE = -1e9  # a log weight; finite, so that some state is left if all have it
DESIGN_POINT_STEPS = 4  # one is exact for a linear margin, and the parts need only be near
SOFTNESS = 0.2  # in s: the proposal reaches this far below the threshold, and the emulator's error
CANDIDATE_SHARES = (0.6, 0.15, 0.3, 0.05)  # the event, the way up, the posterior, or else the prior
SHARPENING = 2.0  # an emulator's doubt far from the event would add noise, and foresee nothing
LARGEST_CALIBRATION = 1.0  # in log; calls that miss an emulated sum by more cannot be scaled to it
SURE = 2.5  # errors inside the event, beyond which candidates form a stratum of their own
SURE_VARIANCE = 0.01  # granted to each of them all the same, so that the claim is checked
CALL_VARIANCE = 2 * SURE_VARIANCE  # of a call on a perfect emulator, as half go to other aims
MOST_NOISE = 1.0  # of the likelihood's variance counts; with more, all of the event is alike
LEAST_STRATUM = 2  # calls, since its variance comes from their differences
FEWEST_EMULATED_FREEDOM = 5  # degrees: one odd call is not all that is known of the variance
WIDE_ERRORS, WIDE_MARGIN = 3.0, 0.3  # the defensive band: times the error, and at least this in s
# Relative shares of the correcting calls
DOUBT_CALLS = 0.5  # where they lower the variance most, if the emulator's errors are as it says
EVENT_CALLS = 0.25  # in proportion to the emulated event, so that no call there can weigh much
RULED_OUT_CALLS = 0.08  # on events that the emulated data rule out, to check that they do
BAND_CALLS = 0.12  # just outside the event; what they find there then counts at a bounded weight
CURVE_CALLS = 0.16  # on the way up: a few for each decade of the exceedance curve
EVIDENCE_CALLS = 0.55  # on the posterior, for the easier of the ratio's two sums
FRINGE_CALLS = 0.06  # of all of them, with data: a few for each decade, at 3 % more error elsewhere
FRINGE = 0.02  # of the posterior; so small a share adds little error, however its calls fall
FRINGE_DEPTH = 1e-4  # of the posterior; a thinner part matters only if the emulator is 5 nats off
UNSEEN_CALLS = 0.5  # taken to be in doubt however well all agree; 2 standard errors make one call
LARGEST_BATCH, MOST_BATCHES = 12_000, 5  # the candidates of a batch are held in memory
FIRST_TARGET_MARGIN = 2  # on the calls forecast for target_cov, as that forecast is rough
LEAST_CORRECTION = 32  # calls for each sum, of which about `ENOUGH_HITS` count in the event
LEAST_GROWTH = 0.5  # times the calls so far; a smaller batch would keep the workers waiting
SHOWN_CALLS = 1000  # in the emulator's check: enough for a figure
BAND_ERRORS = 2  # of the emulator's, in the band of its exceedance curve: about 95 %
FEW_OUTSIDE = 200  # calls outside the event, below which the emulator draws the curve there

# The emulated route: warnings
LEAST_HITS = 4  # effective calls in the event; they are chosen, so few say much
ENOUGH_HITS = 8  # to stop at target_cov, or to trust the evidence, whose calls are less chosen
LARGEST_EMULATED_COV = 0.25  # beyond this, the variance of so few calls is itself a guess
ROUGH_LIKELIHOOD = 6.0  # a variance of its log at which rare calls weigh most; it halves that limit
LARGEST_SURPRISE = 0.15  # the share of the estimate from calls that the emulator held safe
STRAY_SHARE = 0.01  # of the calls in the event; a network misses a few in a thousand anywhere
SURPRISING = 4.0  # errors; chance gives one call in 30,000
LEAST_MISS = 0.5  # in s; a smaller miss moves a mode's edge and does not hide it
FITS_THE_DATA = 0.4  # a call's relevance; below it, its misfit is over six times the tolerated one
MISS_PER_MARGIN = 2  # times a safe call's distance from the event, by which a miss must be larger
