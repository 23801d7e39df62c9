import numpy as np

from shared._curve import Curve


def random_curve(inverter, seed, width_pu=(0.02, 0.06), centre_pu=(0.97, 1.03)):
    """Within Category B, with VRef off 1 and Q2 and Q3 off zero."""
    random = np.random.default_rng(seed)
    absorb, inject = inverter.var_range_kvar(inverter.min_active_kw)
    reference = random.uniform(*centre_pu)
    v2, v3 = reference + random.uniform(0, 0.029, 2) * [-1, 1]
    v1, v4 = [v2, v3] + random.uniform(*width_pu, 2) * [-1, 1]
    q1, q4 = random.uniform(0.5, 0.8, 2) * [inject, absorb]
    q3, q2 = np.sort(random.uniform(q4, q1, 2) / 2)
    return Curve(reference_pu=reference, voltage_pu=(v1, v2, v3, v4), q_kvar=(q1, q2, q3, q4))


def random_curves(feeder, seed=0, **options):
    return {
        site: random_curve(inverter, [seed, number], **options)
        for number, (site, inverter) in enumerate(feeder.agents.items())
    }
