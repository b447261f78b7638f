"""The tuned constants of DMRG's levels, each with its reason.

"Calibrated" means chosen with `benchmarks/calibration.py`, on other seeds than those that it reports by default.
"Timed" means the quickest on the jobs of `benchmarks/reach.py`. None of the latter bears on an error.
"""

# Expanding a bond

GROWTH, DEAR_GROWTH, DEAR_BOND = 0.5, 0.3, 300
"""The share by which a bond is expanded, below and from `DEAR_BOND` on. Timed: a sweep costs the cube of it."""
WEAKEST_DIRECTION = 0.3
"""A direction of the residual is added if it weighs this share of the cutoff per index: the next sweep drops less."""
BLIND_WEIGHT = 0.05
"""Of the samples that stand in for moves longer than two sites: small, so that the true residual ranks first."""

# The local update

TIME_PER_VECTOR = 2
"""The time that one Krylov vector resolves, in units of the fastest level met. Beyond it the series diverges."""
LEAST_DEPTH, FIRST_DEPTH, MOST_DEPTH = 4, 8, 16
"""Krylov vectors of an update. Timed: once the slow modes are damped, more only amplify the noise of truncation."""
CHEAP_FOLDINGS, DEAR_FOLDINGS = 5.0, 1.5
"""By how many e-foldings a sweep should damp the slowest level left out, which sets the depth, below and
above `CHEAP_BYTES`. Timed."""
LARGE_CENTRE = 20_000
"""Entries of the vectors from which a correction in single precision pays for the conversion. Timed."""
SINGLE_FROM_BYTES, SINGLE_TO_CUTOFF, SINGLE_TO_SEPARATION = 3e6, 1e-11, 1e-3
"""Whole sweeps are in single precision for a state this large, while its rounding, divided by the separation of the
levels in units of the rates, stays well below the truncation."""
CHEAP_BYTES = 2e6
"""Of a side with its environments. Below it a sweep spends more on calls than on arithmetic."""
THREADS_FROM_BYTES = 2e4
"""Per site. Smaller sweeps spend their time in Python, and two threads would only wait for each other."""

# The cutoff

FIRST_CUTOFF = 8e-3
"""For all bonds together. Rougher vectors cannot tell the sound modes apart."""
FIRST_RIGHT_CUTOFF = 2e-2
"""The same for the right side, which joins later and is dearer. A cheap one starts `MOST_FALL` lower."""
LAST_CUTOFF = 1e-29
"""The square of the rounding of a double, with a margin."""
LEAST_FALL, MOST_FALL = 1.3, 30.0
"""Of the cutoff in a sweep. Only a fall lets the moves show the error, and bonds grow too slowly for more."""
CHANGE_OVER_LOSS = 30.0
"""A sweep truncates this much less than the last one changed: finer detail is wasted on a vector that still moves."""
LEVELS_CHANGE_OVER_LOSS = 300.0
"""The same for levels. Timed: a non-normal operator amplifies what is truncated, so that the change lags behind."""
BYTES_POWER, TIME_POWER = 0.37, 0.55
"""A side's memory and time grow as these powers of 1 / cutoff. Measured on two classes with 36 tokens."""
MOST_SHIFT = 4.0
"""Of a cutoff in a sweep, for the sake of sides of equal size."""
LARGE_SIDE = 2e5
"""Entries of a state, from which that shift is held to `MOST_SHIFT` in all. A smaller one can afford any cutoff."""
AIM = 0.5
"""The cutoffs aim at this share of the tolerance, so that the last sweep seldom falls just short."""
LEAPS = ((200, 100.0), (1000, 10.0))
"""(bond, fall of the cutoff) when the guard vectors go, since they held it up. Larger bonds cannot afford a leap."""
DEAR_VECTOR_LAG = 30.0
"""The weight that a vector may lack, in units of the tolerance, once sweeps are dear. Until then it is 1."""
RESTING_RATIO, RESTING_WEIGHT = 3.0, 0.05
"""A side rests if it is so many times the size of the other, and lacks less than this weight. Timed."""
CLOSE_CUT_PATIENCE = 12
"""Sweeps without progress after a narrow cut, before a larger block is tried."""
PATIENCE, UNLIMITED_PATIENCE = 8, 64
"""Sweeps without progress before a run gives up: with a limit on the bond or the cutoff in the way, and without."""
PROGRESS = 0.7
"""A fall to this share counts as progress."""

# Trial vectors, and the levels of other sectors

TRIAL_ROUNDS = 6
"""Of adding random waves to trial vectors that are not independent. Two nearly always do."""
BASE_CUTOFF = 1e-14
"""Drops the labels that the mean field all but rules out. The sweeps add those that they need."""
STRAY_FILLING = 0.02
"""The weight of the other letters in the trial vector of an empty or a jammed lattice: enough to leave it by."""
ALIKE_FROM = 20
"""Tokens, from which the real parts of the sound modes differ by less than a tenth."""
SPURIOUS_MARGINS = (2.2, 1.1, 0.6)
"""Spurious levels are lifted up to these multiples of the sector's strain, of its sound, and of one quantum. The
estimate of a level is less sure of the strain. Too few only cost a restart."""
MOST_AVOIDED, LIFTED_LEVELS_PER_WAVE, LIFTING_ATTEMPTS = 250, 3, 2
"""Beyond so many spurious waves, levels for each leading wave, or attempts, the penalty on the shift is quicker."""
PENALTY_GROWTH = 3
"""With each further attempt. A large penalty slows the sweeps down by as much."""

# Telling the slowest levels from the others

ATTEMPTS = 5
"""Restarts with a larger block, each `BLOCK_GROWTH` times the last."""
BLOCK_GROWTH = 1.5
QUICK_FOLDINGS = 0.5
"""A level left out that a sweep damps by fewer e-foldings than this may hide in the vectors."""
CLEAR_SHARE, CLEAR_SCALE = 0.2, 1e-3
"""A separation of this share of the last level wanted, plus this share of the rates, is clear at any damping."""
DEAR_SURVEY_BYTES, START_FOLDINGS, RECENT_MOVES = 3e6, 3.0, 2.0
"""A block of this size costs several times the run that follows. It is cut by this multiple of the last move alone,
provided that a hidden slower level would by now have outgrown the guards by so many e-foldings."""
CALM = 1e-12
"""With less change than this, more sweeps will not part two levels: they are degenerate."""
SURVEY_SWEEPS, SURVEY_SWEEPS_PER_ATTEMPT, TAKE_ANY_CUT_AFTER = 10, 6, 5
"""How long a block is swept in search of a cut, and from when the clearest is taken though it is not clear."""
CLUSTERED = 20.0
"""From this condition number on, the levels of a block are a nearly defective cluster, which no narrow cut may part."""
EARLY_SHARE, EARLY_MOVES = 0.65, 3.0
"""After two sweeps a level lies above this share of its value, less this many times its move. Calibrated."""
BEATEN = 1.4
"""A sector is dropped unresolved once its floor is this many times the bound. Calibrated: while a state of several
quanta is still emerging, a floor can lie a fifth above it."""
RESTLESS = 0.3
"""The unsettled weight from which the last vector of a real block may be half of a complex pair, and tells nothing."""
ROUGH = 0.02
"""Levels with this relative error bound the others well enough to decide which sectors to open."""
SHIFT_SPLIT = 0.37
"""In units of the rates, the term that parts a level from a spurious one of equal value. Any irregular number."""
MOST_STRAY = 0.3
"""Of the way to the next eigenvalue of the shift, beyond which a vector is not of the sector."""
ZERO = 1e-9
"""Where the model does not tell how many states are stationary, a level below this share of the rates is one."""
MOST_ZEROS, MOST_LEVELS = 12, 64
"""Each takes a vector of the block, and a sweep costs more than the cube of their number."""

# Branches

BRANCH_DAMPING, MOST_ANGLE = 0.5, 0.2
"""The angle of a branch's time damps its neighbours by at most this share of Re E. It feeds the levels on the other
side by as much for each such step in frequency, and those are faster by about twice Re E."""
REACH, REACH_OVER_MOVE = 1 / 3, 3.0
"""A branch keeps within this share of the way to its neighbour, which must be so many times its last move."""

# The gauge of a ring with rates by site

FITTED_GAUGE_FROM = 1e6
"""Configurations. On a smaller ring the gauge hardly matters."""
GAUGE_SWEEPS, GAUGE_CUTOFF = 8, 2e-3
"""At most, and for all bonds together: enough for densities to within `RARE_LETTER`."""
RARE_LETTER = 0.02

# The norm of the right vectors of several classes

MARKOV_FROM_TOKENS, MARKOV_FROM_DIVERGENCE = 16, 1.0
"""The norm makes a sweep dearer by half. That pays from this logarithm of the sum of Q squared over the flat weights.
Timed."""
PAIR_POWER = 1.8
"""On the correlations of neighbours, which stand in for the long-ranged ones too. Timed."""
MOST_PAIR_RATIO = 3.0
"""Of a pair's chance to that without correlations, either way. Larger weights make the swept operator stiff."""
HANDOVER_LOSS = 0.3
"""A right vector that leaves the norm may lose this share of the weight that it lacks already."""

# The error of a level

ROUNDING = 4e-16
"""For each site, of a value in units of the rates and of its condition number."""
LAST_MOVE_MARGIN, EARLIER_MOVE_MARGIN = 3.0, 4.0
"""On the errors that the last two moves extrapolate to. Calibrated."""
HARDLY_DAMPED = 0.05
"""Re E times the time of a sweep. Below it, a slower level that the trials lack takes dozens of sweeps to show."""
LEAST_RATIO = 0.08
"""No sweep is trusted to shrink the error by more. Calibrated."""
WARY_RATIO = 0.3
"""The same with moves longer than two sites, which take a sweep each way to enter the bases, and for a nearly
symmetric operator, whose value can rest on a plateau."""
WEAK_DRIFT = 0.4
"""The difference of the rates of a swap over their sum, up to which the two sides err alike. Calibrated."""
UNSETTLED_SHARE, LOST_SHARE, CAPPED_SHARE = 0.01, 0.09, 1.0
"""Of the weights of a sweep, the part that shows in the value, since the errors of the two sides mostly cancel.
Calibrated. Under `max_bond` the vectors stand still although they are wrong, and nothing is taken to cancel."""
ALIKE_FACTOR = 3.0
"""On those shares for a symmetric operator, where nothing cancels, and with long moves, which a sweep may miss."""
COMPLEX_RATE, REAL_RATE = 1.2, 2.6
"""Times the rates over the root of the length: the variance over the error is seldom less. Calibrated. The terms of
the variance have random phases, and cancel the more, the more bonds there are."""
HERMITIAN_RATE = 1.3
"""The same in units of the rates for a symmetric operator, where nothing cancels. Calibrated."""
SLOWEST_RATE_FACTOR = 4.4
"""That ratio is also taken to be at most this times the geometric mean of the rates and the separation. Calibrated."""
SLOW_DIRECTIONS = 2.5
"""Over the bond, the share of the variance that may belong to the slowest level left out. Calibrated."""
MEASURED_MOVE_MARGIN, MEASURED_EARLIER_MARGIN, LEAST_MEASURED_RATIO = 1.15, 0.7, 0.03
"""The margins of the moves and `LEAST_RATIO`, where the variance stands beside them. Calibrated."""
UNDAMPED_MARGIN, LEAST_DAMPING = 0.5, 0.2
"""On the sum of the moves to come, and what keeps it finite. Levels that are damped less count as hidden."""
UNSEEN_SHARE, UNTRIED_SHARE = 2e-3, 3e-3
"""Of the unsettled weight and of the cutoff, for what only acts through many moves, such as a lap of the ring, and so
escapes the variance. Calibrated."""
NARROW_SHARE = 0.3
"""Times the length over the bond squared, it adds to `UNSEEN_SHARE`. The residual of a slow mode is faint, so a narrow
bond can lack one for several sweeps in which nothing moves. Calibrated on dilute rings."""
HIDING_SPAN, HIDING_FINENESS = 5, 1e-3
"""From moves of so many letters on, a rare one may lead to slow states that rough bases lack altogether, and that no
estimate sees. Such vectors are refined by this much more where that is cheap. Calibrated on two unequal classes."""
ALARMING_VARIANCE = 100.0
"""Times its rounding. Such a variance counts even where that rounding would swamp the error."""
PENALISED_FACTOR = 1.5
"""A penalty on the shift stiffens the sweeps, which leave more of the slow modes. Calibrated."""
WEAK_DRIFT_FACTOR = 2.5
"""Under a `WEAK_DRIFT` the terms of the variance cancel, while those of the error add up. Calibrated."""
CAPPED_MEASURED_SHARE, CAPPED_TILTED_SHARE = 0.05, 0.6
"""`CAPPED_SHARE` beside the variance. Under a tilt, a capped vector may rest near another phase. Calibrated."""
DEFECTIVE_CONDITION, SETTLED_CONDITION = 1e3, 1.01
"""The condition number of a defective level passes the first, and grows by more than that factor in two sweeps."""
CLUSTER_NOISE, MERGED_WITHIN, DISTINCT_SWEEPS = 1.5, 4.0, 8
"""In units of rounding times the condition number: the error of a distinct level of a cluster (up to 1.3 was seen), and
the distance below which the parts of a defective level come in most sweeps. So many sweeps above it rule that out."""
MOST_SQUARED_ENTRIES, MOST_PAIRS_OF_ENTRIES = 64, 1e6
"""Of H at a site, and squared over all sites. Beyond them, as with long rods on the lattice, the variance costs several
sweeps, or H squared takes over a second to build."""
VECTOR_MARGIN = 3.0
"""On the root of the unsettled weight, for the rough error of an eigenvector."""

# Memory

SWEEP_GROWTH = 2.2
"""Of the memory in one sweep: bonds grow by up to half."""
EARLY_GROWTH, EARLY_SWEEPS = 1.2, 3
"""More in the first sweeps, which also add many labels."""
RESULT_COPIES = 1.5
"""Of a state, for each vector handed over: it is complex, and in another gauge."""
HOPELESS_BYTES = 2e7
"""Up to this memory, about a second of sweeps, a run goes on towards a tolerance that rounding rules out."""
SET_UP_COPIES = 4.0
"""Of the trial vectors, while they are compressed. Measured with tracemalloc."""

# Warm starts

WARM_LOSS = 0.01
"""A start from other rates is truncated by this times the squared relative distance of its level, about its error."""
WARM_FALL = 3.0
"""Of the cutoffs in the first sweep from a start. Without a fall, the move would not show the start's error."""
WARM_REACH = 0.5
"""A start whose value is further than this share of Re E from every level of the block belongs to none of them."""
