"""A generated marketplace: planted communities, and skewed degrees on both sides."""

import numpy as np
from scipy import sparse


def marketplace(
    customers: int, items: int, edges: int, *, community: int = 20, stray: float = 0.1
) -> sparse.csr_array:
    """Ones at exactly `edges` places, as customers by items.

    Customers form consecutive communities of one size, and are log-normally active. Every item
    belongs to a community and has one edge; it draws the rest by a Pareto popularity. An edge
    leads to a customer of any community with chance `stray`.
    """
    rng = np.random.default_rng(0)
    activity = rng.lognormal(0, 0.75, (customers // community, community))
    cuts = np.cumsum(activity / activity.sum(axis=1, keepdims=True))
    home = rng.integers(len(activity), size=items)
    popularity = np.minimum(rng.pareto(2, items), 100)

    def draw(item: np.ndarray) -> sparse.csr_array:
        anywhere = rng.integers(len(activity), size=len(item))
        group = np.where(rng.random(len(item)) < stray, anywhere, home[item])
        customer = np.searchsorted(cuts[:-1], group + rng.random(len(item)))
        ends = (customer.astype(np.int32), item.astype(np.int32))
        return sparse.csr_array((np.ones(len(item), dtype=bool), ends), shape=(customers, items))

    graph = draw(np.arange(items))
    while missing := edges - graph.nnz:  # a repeated edge counts once, so draw again
        counts = rng.multinomial(missing, popularity / popularity.sum())
        graph = graph + draw(np.repeat(np.arange(items), counts))
    return graph.astype(float)
