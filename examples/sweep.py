"""A figure of the rate against the layers, and what a 10% band would leave of those codes."""

import agents

results = agents.evaluate(
    "wmmse-admm,message-passing", "SIM-Downlink-Sector-v0", drops=3, grid={"layers": [2, 4]}, out="results/layers"
)
print("Figure: results/layers/sweep.pdf")
print(agents.rescore(results, settings={"bandwidth": 0.1, "subcarriers": 8}))
