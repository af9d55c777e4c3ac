"""What turns the likelihood of counts into a restricted one, which allows for the estimated intercepts."""

import jax.numpy as jnp

from jaxcredit.kernels.arrays import Array
from jaxcredit.kernels.counts import Counts

_MEMORY_PENALTY = 0.5


def restriction(counts: Counts, loading: Array, persistence: Array, applies: Array) -> Array:
    """Cox and Reid's (1987) adjustment for the common level of the logits, less a penalty on long memory.

    The intercepts absorb the factors' sample means, so the likelihood understates both loading and
    persistence. Half the log of the level's variance makes up for that. Alone, it would let the loading grow
    without end as the persistence nears 1. The penalty is felt only where the first factor's memory is as
    long as the history.

    Args:
        counts: As (period, cell). The events stand for the precision with which each shows its logit.
        loading: [cell, factor] Of the autoregressive factors that only the counts show.
        persistence: [factor] Their autocorrelations.
        applies: If false, the result and its gradient are zero.

    Returns:
        The term to add to the log-likelihood.
    """
    persistence = jnp.where(applies, persistence, 0)
    is_counted = counts.trials.sum(axis=1) > 0
    span = len(is_counted) - jnp.argmax(is_counted) - jnp.argmax(is_counted[::-1])
    events = counts.events.sum(axis=0)
    mean_loading = events @ loading / events.sum()
    mean_variance = (1 + persistence) / (span * (1 - persistence) + 2 * persistence)
    level_variance = mean_loading**2 @ mean_variance + 1 / events.sum()
    memory = 1 / (1 - persistence[0] ** 2)
    return jnp.where(applies, jnp.log(level_variance) / 2 - _MEMORY_PENALTY * memory / span, 0)
