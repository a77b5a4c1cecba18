"""The maximum flow through a small-world ring network (after Blandfort 2021, §8.1.2).

Neighbours on the ring are joined both ways, and each node has two more links out to random
nodes. Link capacities are uniform on (0, 1). The network fails if it cannot carry the demand
from node 0 to the node opposite. ``removed`` takes out that many links, in a fixed random order.
"""

import numpy as np
import pymc as pm
from scipy.sparse import csr_array
from scipy.sparse.csgraph import maximum_flow

import pymc_reliability as pmr

UNITS = 10**8  # SciPy's solver takes whole numbers


def ring_links(nodes, shortcuts, seed=0):
    """Rows of (tail, head, whether it runs both ways), in the order in which links are removed."""
    rng = np.random.default_rng(seed)
    links = [(i, (i + 1) % nodes, 1) for i in range(nodes)]
    for i in range(nodes):
        steps = rng.choice(np.arange(2, nodes - 1), shortcuts, replace=False)
        links += [(i, (i + step) % nodes, 0) for step in steps]
    return rng.permutation(np.array(links))


def flow_solver(links, nodes):
    """The flow as a function of the links' capacities and the number removed."""
    both_ways = np.flatnonzero(links[:, 2])
    link = np.append(np.arange(len(links)), both_ways)
    tails = np.append(links[:, 0], links[both_ways, 1])
    heads = np.append(links[:, 1], links[both_ways, 0])
    pattern = csr_array((link + 1, (tails, heads)), shape=(nodes, nodes))
    link, indices, rows = pattern.data - 1, pattern.indices, pattern.indptr

    def max_flow(capacity, removed):
        whole = np.round(UNITS * capacity[link] * (link >= removed)).astype(np.int32)
        graph = csr_array((whole, indices, rows), shape=(nodes, nodes))
        return maximum_flow(graph, 0, nodes // 2).flow_value / UNITS

    return max_flow


def build_model(nodes=25, shortcuts=2, demand=0.2):
    links = ring_links(nodes, shortcuts)
    with pm.Model() as model:
        capacity = pm.Uniform("capacity", 0, 1, shape=len(links))
        removed = pm.Data("removed", np.array(0))
        flow = pm.Deterministic("flow", pmr.blackbox(flow_solver(links, nodes))(capacity, removed))
        pm.Deterministic("g", flow - pmr.from_moments("demand", pm.Gumbel, mean=demand, cov=0.4))
    return model
