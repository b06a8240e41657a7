"""Every constant of the iteration, with its reason. Errors are in standard errors."""

# The first pass only has to find the right mode, so it is rough and takes few draws.
ROUGH_TOLERANCE, ROUGH_DRAWS = 0.05, 8
# The multiple of the Monte Carlo error which a fit may be from its fixed point. Fresh random
# numbers never let the error settle, so it then has to stay within the largest for a while.
NOISE_ALLOWANCE, MAX_NOISE_ALLOWANCE, PATIENCE = 0.1, 4.0, 8
# Up to this many latent draws cost no more than the rest of an iteration. Beyond, a fit only aims
# at an error that adds a fraction of a percent to an estimate's variance, and allows half of it.
CHEAP_DRAWS, NOISE_GOAL, THRIFTY_ALLOWANCE = 2**18, 0.04, 0.5

# Quadratic surrogates can disagree about an entry near its threshold. It then stays where it is.
MAX_JUMPS = 4
# Each time this many iterations bring no new best error, the accelerations are turned down.
STALL = 12
# The least damping of the precision's step, whose observed curvature is only an approximation.
EDGE_DAMPING = 0.1
MAX_EDGE_DAMPING = 8  # an eighth of EM's step, for a fit that keeps stalling
# Restarts look at the whole precision, where a factor that all outcomes share is one direction of
# q. Its overshoot goes unnoticed among many, so momentum takes at most this many q-ths of any one.
WATCHED_DIRECTIONS = 20
# Effects per row beyond which a small residual variance is the start of a collapse.
CROWDED = 0.6
# On a grid, fewer effects than this cost no more than the overhead of an iteration.
CHEAP_EFFECTS = 150
