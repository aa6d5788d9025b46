"""The statistical constants: those that were chosen by experiment, and bear on accuracy or trust.

Each has a line on what it decides and, in brackets, the benchmark that shows its effect. Run that
as ``python -m benchmarks NAME`` before and after a change. Constants that follow from rounding or
from the size of a cache stand beside the code that they serve.
"""

# QB's route

# Up to this many features for each kept row, plus a constant, QB is exact. [narrow]
NARROW_PER_ROW, NARROW_EXTRA = 8, 128
# With ``sample``, so many times as wide. [sampled_trust]
SAMPLED_NARROW = 2
# The default for ``exact_width``, up to which the first block chooses the route. [weak]
EXACT_WIDTH = 4096
# In a `Grouped`, QB is exact up to this width, where AᵀA is half of a float32 block. [groups]
GROUP_EXACT_WIDTH = 1024
# Held-out variance over the noise floor. After one iteration, a ratio under the first takes the
# exact route, and one over the second takes tiers. [weak]
CLEARLY_TOO_WEAK, CLEARLY_STRONG = 0.4, 0.85
# A ratio in between is measured again after so many iterations, and must then reach this. [weak]
SECOND_TRIAL_POWER, STRONG_ENOUGH = 4, 0.75
# A real direction's variance falls by at most this factor in rows that it has not seen. [weak]
MOST_FADING = 4

# Blocks and tiers

# The rows of a full block, and of the first one where the width alone chose tiers. [orders]
BLOCK_ROWS, FIRST_BLOCK_ROWS = 4096, 512
# A block of very long rows is shorter than this, but sizes its tier as if it were not. [snapshots]
LEAST_BLOCK_ROWS = 256
# A tier takes another block while it weighs less than this many blocks. [orders]
TIER_BLOCKS = 3.5
# Neighbouring tiers merge if the ratio of their weights is under this. [orders]
TIERS_ALIKE = 1.5
# The most tiers that are kept. Saved states are checked against it. [orders]
MOST_TIERS = 8
# A merge leaves so many tiers apart, since the final SVD loses less by taking all at once. [orders]
SPARED_TIERS = 3
# The rows of the residual sketch, which set ``variance_error``. Saved states have so many. [orders]
RESIDUAL_ROWS = 128
# Long rows halve that while it holds over so many numbers, down to so many rows. [snapshots]
RESIDUAL_NUMBERS, LEAST_RESIDUAL_ROWS = 2**23, 16

# Iterating on a block

# A step tries one random direction for so many kept rows, and at least the second number. [images]
ROWS_PER_SAMPLE, LEAST_SAMPLES = 10, 6
# A stable step iterates again while that gains this share of the residual's energy. [orders]
WORTH_ITERATING = 0.05
# The same for the fast step, whose warm start is good. [images]
WORTH_ITERATING_FAST = 0.1
# The same once the stream outweighs so many full blocks. [sampled_images]
WORTH_ITERATING_LATE, LONG_STREAM = 0.3, 16
# The same for a block of over so many rows, as few blocks follow to make up for it. [text]
WORTH_ITERATING_LONG, LONG_BLOCK = 0.003, 16384
# The most iterations beyond those that ``power`` asks for. [orders]
MOST_EXTRA_ITERATIONS = 4
# A row weighs more in Ω's samples if its squared norm is over this multiple of the mean. [weak]
OUTLIER = 4
# A sparse warm start iterates on one feature in so many, and at most so often. [text]
HEAD_SHARE, MOST_HEAD_ITERATIONS = 8, 8

# The noise floor

# It is measured again if a block's length, or its residual, has changed by this factor. [orders]
FLOOR_LENGTH_FACTOR, FLOOR_RESIDUAL_FACTOR = 1.5, 2.0
# And once this share of the stream, or so many blocks, have come since the last time. [orders]
MOST_UNMEASURED_SHARE, MOST_UNMEASURED_BLOCKS = 0.75, 16
# A short block may borrow a floor that is overstated by this share of a full block's. [weak]
MOST_FLOOR_EXCESS = 0.25
# A measurement over this multiple of the last one is checked by a step of its own. [orders]
FLOOR_SURPRISE = 1.25
# A direction that a step drops may have grown in up to so many blocks of its tier. [orders]
OLDER_BLOCKS = 3
# The Lanczos steps of one measurement. [weak]
FLOOR_LANCZOS_STEPS = 5

# Which components are resolved

# A resolved singular value's square has at least this share of the noise floor. [weak]
ABOVE_FLOOR = 0.9
# And this share of the data's sum of squares along its component. [weak]
LEAST_KEPT = 0.75
# That sum has at least this share of the most that the eigenvalue of its place can be. [weak]
LEAST_SHARE = 0.88
# The folds of the cross-validation that finds the strongest direction that was missed. [weak]
RESIDUAL_FOLDS = 8

# Sampling rows

# A row is an outlier along the probes at this multiple of their mean square. [sampled_trust]
PROBE_OUTLIER = 3
# The most leading directions that are removed from the probes. [sampled_trust]
MOST_DEFLATED = 64
# Sizes are measured anew if this multiple of the share was kept. [sampled_trust]
MOST_SURPLUS = 1.5
# The check sample's rows for each of its three scores. [sampled_trust]
CHECK_ROWS = (2048, 256, 256)
# The bound on the first score, whose mean is 1. [sampled_trust]
MOST_CHECK_SCORE = 8
# With room for fewer rows than this, what sampling cost is unknown. [sampled_trust]
LEAST_CHECK_ROWS = 256
# A resolved component has at least this share of its variance in the check sample. [sampled_trust]
LEAST_HELD_OUT = 0.85
# And has lost at most this share, to first order, by mixing with weaker ones. [sampled_trust]
MOST_MIXING = 0.07
# Two sampled variances within so many deviations may have changed places. [sampled_trust]
SWAP_DEVIATIONS = 2.5

# Further passes

# By default `factorize` makes so many, or reaches this accuracy if it finds weak signals. [passes]
USUAL_POWER, USUAL_ACCURACY = 2, 1e-3
# No eigenvalue was missed if its overlap with the random directions would be under this share of
# the mean. For 12 directions or more, chance gives that with a probability under 2e-3. [weak]
LEAST_OVERLAP = 0.2

# Observed entries

# `complete` starts from a QB. In tiers, that gets up to so many passes for this accuracy. [gaps]
START_PASSES, START_ACCURACY = 4, 1e-2
# It then goes on while a pass moves the fit by this share of the noise's variance. [gaps]
WORTH_A_PASS = 1e-4
# It warns if its last pass moved the fit by this share of the data's variance. [gaps]
STILL_MOVING = 1e-3
# And if the noise's variance is this multiple of a usual feature's whole variance. [gaps]
SWAMPING_NOISE = 30
# After each pass, the loadings and their prior are fitted to each other so often. [gaps]
PRIOR_ITERATIONS = 4
# The noise's variance takes at most so many steps' worth at once. [gaps]
NOISE_STRIDE = 3

# Scores in float32

# A row's rounding stays under this multiple of the usual one for its length. [sampled_scores]
SINGLE_DEVIATIONS = 16
# A score of more standard deviations than this is made in float64. [sampled_scores]
MOST_SINGLE_SCORE = 6

# Products

# A pair's step iterates while that wins this share of its loss, at most so often. [best_product]
WORTH_ITERATING_PAIR, MOST_PAIR_ITERATIONS = 0.5, 4
# The probes that measure `LowRankProduct`'s error. Saved states have so many. [best_product]
LOW_RANK_PROBES = 48
# Those of `FrequentDirections`. [reported]
DIRECTION_PROBES = 32
# A sample's control total may be off by so many variances before its error is raised. [reported]
CONTROL_VARIANCES = 4
# Sizes are about the earlier mean if it has moved by this share of a square. [centered_sample]
SETTLED_MEAN = 1e-7

# CX

# The variance of a column's noise goes with this power of its leverage. With 0, empty columns would
# take their share, and with 1 / 2, columns of pure noise would get too little. [columns]
LEVERAGE_POWER = 1 / 4

# A product to an accuracy

# The chance of missing the accuracy that a sample or a rank is chosen for. [matmul_trust]
MISS_CHANCE = 0.01
# The fewest and the most terms of a pilot sample. [matmul_trust]
PILOT_TERMS = (128, 1024)
# Its squared norm is lowered by so many deviations, and so many terms' worth. [matmul_trust]
PILOT_DEVIATIONS, PILOT_MISSED = 2, 12
# A sample has at least so many draws, over the accuracy. [matmul_trust]
LEAST_DRAWS = 16
# The probes that measure the error of a low rank. [matmul_trust]
RANGE_PROBES = 16

# river's estimators

# Variances from n rows are tied, and keep their order, at a ratio under 1 + this / √n. [swaps]
TIED_VARIANCES = 6.0
# The most rows between two refreshes of the subspace. [online_pca]
LONGEST_WAIT = 1024
