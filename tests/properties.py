"""Settings for the property tests. PROPERTY_SCALE=100 runs a hundred times as many examples."""

import os

from hypothesis import HealthCheck, Phase, settings


def examples(count):
    return settings(
        max_examples=count * int(os.environ.get("PROPERTY_SCALE", "1")),
        derandomize=True,
        database=None,
        deadline=None,
        phases=[Phase.generate],
        suppress_health_check=list(HealthCheck),
    )
