"""Every constant of the steps, with its reason. Only those of the loop move a fixed point."""

# Chains. Their memory is the number of sweeps in which they forget all but 1 / e.
BURN_IN, MAX_BURN_IN = 3, 60  # memories, and sweeps in all
# Memories in the loop of all draws. Antithetic draws lie half a loop apart, and unless the chain
# has forgotten the one by the other, they cancel and bias the spread of the latent values.
# Only a search can bear that. After a biased first pass, the final one would have far to go.
SEARCH_LOOP, LOOP = 2, 6
MAX_MOVES = 16  # sweeps in one E step
HARMLESS_INERTIA = 2.5  # for each sweep; up to here, chains keep up with an undamped step
MAX_CORRECTION = 2.0  # standard deviations by which a mean may differ from that of the draws

# In standard errors of a gradient, were all rows to err alike: how far the sites of expectation
# propagation may be from their fixed point, in the first pass and in the final one.
ROUGH_SITE_ERROR, SITE_ERROR = 0.3, 0.01

# Of an update of the sites of a community. All rows make theirs at once, which overshoots.
SITE_SHARE = 0.8

# Damping takes a step's curvature from the observed information (0) back to EM's (1).
MIN_DAMPING = 0.02  # keeps it positive definite where an outcome says nearly nothing
MIN_ROW_SHARE = 1e-4  # the same in each row of an exact curvature, which has no average to distrust
DAMPING_DECAY = 0.85  # so that one hard step is forgotten in about ten

# Beyond this, a Hessian for each outcome costs more than the iterations that it saves.
MAX_NEWTON_COVARIATES = 32

# The working set can double in each step, and always has room for this many covariates.
MIN_NEWCOMERS = 32
SCREENING_MARGIN = 0.9  # the entry threshold is an upper bound, so look a little below it

# A solve for the precision is inexact, since the next E step moves its target anyway.
MAX_NEWTON_STEPS = 12

# The most that one step changes a gap, or the precision in any direction, so both stay positive.
TRUSTED_CHANGE = 0.6
MAX_LBFGS_STEPS = 25  # each runs the user's program
