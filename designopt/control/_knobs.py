import os, types
K = types.SimpleNamespace(rank=3, close=0.8, transport=1, prefer=0.5, shoulders=0, shoulder=0.9, ptol=1e-9, barrier=1, metric=0, high=0.75, wide=1.25, div=4)
for item in os.environ.get("KNOB", "").split():
    setattr(K, item.split("=")[0], float(item.split("=")[1]))
