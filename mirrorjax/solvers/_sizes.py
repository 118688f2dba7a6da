"""The numbers of weights at which one way to solve becomes better than another."""

QUICKLY_PIVOTED = 40  # Up to this, one weight at a time is as quick as a factorization.
ALWAYS_FACTORED = 128  # Up to this, a factorization costs no more than a few gradient steps.
LARGEST_PROVED = 512  # Beyond this, proving that Q is convex takes far longer than most solves.
LARGEST_DECOMPOSED = 512  # Up to this, a derivative that defeats its iteration takes an SVD.
LARGE = 1024  # From this on, a dense Q is read as few times as can be, and not solved on the host.
LARGEST_FACTORED = 2048  # With the rows. Beyond this, there are only conjugate gradients.
