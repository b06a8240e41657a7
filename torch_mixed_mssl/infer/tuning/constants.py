"""Every constant of tuning, with its reason. docs/penalties.md shows what each rule earns.

A *level* is a spike's rate in standard deviations of the score of an absent effect or edge. It
means the same for any number of rows, outcome type, unit and noise.
"""

# The choice of a penalty hardly changes once this many rows have been held out.
# Outcomes of one kind choose together, so the last number of values is enough as well.
NUM_FOLDS, ENOUGH_ROWS, MOST_VALUES = 5, 5_000, 500_000

# Fits that only compare penalties can be rough. An error of t standard errors costs t^2 / 2 of log
# likelihood, and each fit carries on where the last one stopped.
SEARCH_TOLERANCE, SEARCH_ITERATIONS, SEARCH_DRAWS = 0.3, 10, 4
# Points for a held-out box probability. Their error is far below the spread between rows.
NUM_POINTS = 16

# Paths start where two thirds of absent effects enter, and take steps that a mode can follow.
# Unless rows are ample, the coefficients have many modes, and take smaller ones.
LOWEST_LEVEL, LEVEL_RATIO, CROWDED_RATIO = 0.4, 2.0, 1.5
# They end this far above the level that the largest of all absent scores is expected to reach.
# Edges need less, since their scores do not gain from fitting the others.
MARGIN, EDGE_MARGIN = 2.5, 2.0
# A fit is repeated while its residual scale falls to less than this share.
SETTLED = 0.7

# Gaussian effects make a fold several times dearer, and outcomes of one kind choose a penalty
# together. So this many held-out values are enough as well.
ENOUGH_VALUES = 10_000
# Below this level the variances of Gaussian effects are held. Noise would fill enough covariates
# to replace a term with few levels, whose variance would then never come back.
VARIANCES_FROM = 2.0
# The fit without covariates has none before it to carry on from.
VARIANCE_ITERATIONS = 40
# Held-out rows say little of the noise once unknown effects make them vary this much more.
UNSEEN_VARIANCE = 1.2
# Nor can they see noise below this share of that uncertainty, in standard deviations.
HIDDEN_NOISE = 0.3
# Below this share of an outcome's spread, the noise is lost in the rounding of the effects.
LEAST_NOISE = 1e-4

# A slab whose rate is this share of the spike's makes the prior a lasso, in effect.
LASSO_SLAB = 0.8
# A lasso may predict better than a true slab at levels that noise still reaches. Its fit changes
# with every change of level, so it takes finer steps.
LASSO_UP_TO, LASSO_RATIO = 2.6, 1.3

# A difference in held-out log likelihood that is worth acting on: odds of 20 to 1.
CLEAR = 3.0
# "sparse" leaves the last penalty only if that has less than this share of the best held-out gain.
ENOUGH = 0.4
# It must also fall short by this many standard errors, which the best of a path's fits seldom
# reaches by chance.
DENSE_EVIDENCE = 2.5
# A binary outcome alone often cannot show a dense truth. Other kinds lend it up to this much log
# likelihood, and its overconfident dense fits are also scored with a residual this much wider.
LENT, TEMPERED = 8.0, 1.4
# With this many standard errors of its own, an outcome does not follow the others of its kind.
OWN_EVIDENCE = 4.0

# With this many rows a covariate, they are ample: the lowest penalty leaves only noise.
AMPLE_ROWS = 10
# A second start needs X dense, and an eigendecomposition of its Gram matrix, so it has limits.
SECOND_START_ENTRIES, SECOND_START_RANK = 2**27, 4096
