"""The table of random streams: which use of a source of noise takes which number.

Two uses of one source must have different numbers, so a new use goes into the group of its source.
Changing a number changes the draws for a key, and so those of a stream or chain that is resumed.
"""

# For `Noise.substream`, from 1 to 15.

# A whole run. Its steps take children. `SHOWN_STATES` below is used here too.
PLAN, SMOOTHER, FILTERING_RUN, GAUSSIAN_FILTER = 1, 2, 3, 4
# A marginalised filter that takes one row at a time.
STRETCHES = 7
# A run that smooths, and so makes no filtering run.
BACKWARD_BRIDGES = PATH_ENDS = 3
PATHS = 4
# The smoother of a run.
ALL_LINES, DRAWN_LINES = 1, 2
# A plan that fits a kernel twist.
NESTED_DRAWS = 2
# One step of the particle loop. A move has the numbers up to 12.
SHOWN_STATES, JOINT_PARTS, RESAMPLING = 13, 14, 15
PERTURBATION, CANDIDATE, NOISE_MIXING = 1, 4, 7
# The bridges of one move, one attempt of a rejection loop, or one step of backward sampling.
EXACT_BRIDGES, BRIDGE_WEIGHTS = 5, 6
# One batch of those bridges.
POISSON_TIMES, LAYERS, ACCEPTANCE = 1, 2, 4
# One draw from a law, or one sub-step of a compartment model.
MIXING = DESTINATIONS = 1
RATE_NOISE, FIRST_EVENT = 2, 3
# Grid's first guess at its bounds.
SECOND_STATES = 1
# One step of the ensemble Kalman filter. `SHOWN_STATES` and `JOINT_PARTS` are used here too.
ROTATION = 1
# One step of the importance filter.
COMPONENTS, PREDICTED_MOMENTS, GUIDE = 1, 2, 3
# One step of EIS. Only a Gaussian sampler has nodes, and it takes no number itself.
PREDICTIVE, JOINT_NODES = 1, 3
SAMPLER = NODES = 2
# One EIS regression: an integral, a predictive density, or a mixture sampler.
REGRESSION, INNER_DRAWS = 1, 2
MODE_SEARCH, MIXTURE_FIT = 1, 2
# One step of a chain.
LIKELIHOOD_SEEDS, KEPT_BLOCKS, CHAIN_START = 1, 3, 4
# A fit.
IF2_PASSES, SURFACE_POINTS = 3, 4

# For `jax.random.fold_in` on the key of a fit. Each stage counts up from its number, and the
# optimiser from 0.
SANDWICH = 2**24
IF2_ENDS, RESPONSE_SURFACE, BOUNDARY, GRADIENT_CHECK = 2**25, 2**26, 2**27, 2**28
POOLED_ESTIMATE, CURVATURE, STARTS = 2**29, 2**30, 2**31 - 1
