"""Predict, measure, and look at the fused symbols. Run it with: python examples/from_python.py"""

import numpy as np

from cellfree import Scenario, Testbed, analyze

scenario = Scenario(network={"aps": 16, "ues": 4}, run={"blocks": 300, "modulation": "qpsk"})
print("predicted uplink SE:", np.round(analyze(scenario).uplink.se_predicted, 2))

with Testbed(scenario, keep_symbols=True) as testbed:
    result = testbed.run()
    fused = testbed.symbols("uplink")

print(result)
print("mean squared error:", np.mean(np.abs(fused.received - fused.sent) ** 2, axis=(0, 2)))
