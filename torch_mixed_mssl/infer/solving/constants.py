"""Every constant of the iteration, with its reason. Errors are in standard errors."""

# The first pass only has to find the right mode, so it is rough and takes few draws.
ROUGH_TOLERANCE, ROUGH_DRAWS = 0.05, 8
# The multiple of the Monte Carlo error which a fit may be from its fixed point. Fresh random
# numbers never let the error settle, so it then has to stay within the second for a while.
NOISE_ALLOWANCE, MAX_NOISE_ALLOWANCE, PATIENCE = 0.1, 4.0, 8
# Up to this many latent draws cost no more than the rest of an iteration. Beyond, a fit only aims
# at an error that adds a fraction of a percent to an estimate's variance, and allows half of it.
CHEAP_DRAWS, NOISE_GOAL, THRIFTY_ALLOWANCE = 2**18, 0.04, 0.5

# Quadratic surrogates can disagree about an entry near its threshold. It then stays where it is.
MAX_JUMPS = 4
# A move that gains less than this share of what its slope promised is nearly twice too long.
SUFFICIENT_GAIN = 0.1
# In log posterior. Below it, rounding would decide whether momentum restarts.
NEGLIGIBLE_GAIN = 1e-8
# Caution falls by the first factor with each good move. At the second, a fit gives up.
RECOVERY, MAX_CAUTION = 0.5, 1e4
# Jumps between spike and slab raise the error too, but not by more than this factor for long.
ERROR_GROWTH = 30
# Effects per row beyond which a small residual variance is the start of a collapse.
CROWDED = 0.6
# On a grid, fewer effects than this cost no more than the overhead of an iteration.
CHEAP_EFFECTS = 150

# A site that a basis depends on is tried at steps of this size, which for a range is a doubling.
KERNEL_STEP, MAX_KERNEL_TRIALS, KERNEL_ITERATIONS = 0.7, 12, 40
