"""The tuning constants that several files share. Any other stands at the top of its own file.

A level is in s, the reliability index; a density ratio or a divergence is in nats.
"""

import math

# The run
MOST_DENSE_INPUTS = 1000  # with more, no route forms a matrix of inputs by inputs unless told to
FARTHEST = 36.0  # no call lies beyond this + √d; the prior's mass there is below 1e-281
HIGHEST_LEVEL = 37.0  # a tail beyond it is too small for float64
BIN_WIDTH = 0.2  # of the histogram that V is trained on: a fifth of p_ref's scale
GOOD_ENOUGH = 0.02  # a divergence that ends training; the histogram's own noise is larger

# The direct route
ROUND_SHARE = 0.04  # of the budget: nine rounds, the first a double one, fit in training's share
LEAST_ROUNDS = 4  # that a budget must allow: two to train and two to estimate
ELITE_SHARE = 0.1  # of a round, in effective points, lies above a level, as in subset simulation
ELITE = (3, 200)  # limits on that number: a mean needs a few, and a mixture no more than 200
FIRST_REACH = 4.0  # how far out scouts look before anything is known: a typical rare event
FARTHEST_REACH = 12.0  # in s, on a plateau: a probability of 1e-33
LEAST_SURVEY = 120  # scouts; one in 20 hits a given mode, so it is missed one time in 400
SURVEY_BEYOND = 0.25  # scouts lie this far past the level, where a mode that matters has begun
OUTLIER = 4.0  # nats by which a point fits the data better than expected; chance gives 2 or 3
POOR_FIT = 1.2  # a held-out divergence at which tables are tried; a half space gives 0.5
LEAST_LOCAL_CALLS = 1500  # for 8 levels of 50 chains; with fewer the interval would not hold
IN_SPAN = 0.1  # a unit slope with less than this outside the earlier ones' span is a repeat
MOST_SLOPES = 12  # the most dimensions in which clusters are sought
LAST_BATCH = (2.5, 1.2)  # with less than this times a batch left it takes all; 1.2 with a target
REPLICATES = 16  # Student's factor is then 9 % above the normal one, and the strata stay fine
COMMON = 0.2  # from this probability up, the complement is worth sampling as well
SCREENED_SHARE = 0.75  # of the event's draws; the others bound the weights if the forecast errs
UNEXPLAINED = math.log(50)  # a lead's density over the parts'; a half space's edge gives 12
NEGLIGIBLE = 1e-3  # of the probability: below the least error that a run reaches
PROBE_SHARE = 0.4  # of the budget, for all leads together
LARGEST_CHANGE = 1e150  # of the score; its square is still finite

# The local route
LEVEL_STEP = 1.2  # in nats of −log P; on a union of planes, 1 to 1.6 do about as well
RESERVE = 0.3  # of a population's calls, in case one more level is needed than was foreseen
LEAST_SHORTCUT_CALLS = 4000  # with fewer, its network learns too little to beat a full pass
LEAST_PASS = 200  # calls for each level of a further pass; smaller ones are biased
CALLS_PER_NAT = 5.0  # times nats² / cov² is a pass's cost; a union of planes takes about 4

# The emulated route
EMULATED_BELOW = 2000  # calls; from here a mixture gives a few per cent, in a tenth of the time
WELL_EMULATED_INPUTS = 125  # a full Gaussian process then has four calls for each
FIRST_DESIGN_SHARE = 0.12  # of the calls, or enough for a linear fit, up to the next share
LARGEST_FIRST_DESIGN = 0.4  # more would leave too few calls to follow what it shows
SETTLED_CHANGE = 0.15  # in s from round to round, which is twice the chains' own noise
SETTLED_SHARE = 0.05  # the share of the event that the emulator may have on the wrong side
UNCALLED_SHARE = 0.02  # of the estimate; states with less chance cannot move it beyond its error
PLANES = 512  # tangent planes; about as many modes can be told apart
FEW_PLANES = 128  # for the way up and for leads, which get few draws
DESIGN_POINT_STEPS = 4  # one is exact for a linear margin, and the parts need only be near
UNSEEN_CALLS = 0.5  # taken to be uncertain however well all agree; 2 standard errors make one call
