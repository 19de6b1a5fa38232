import os, types
P = types.SimpleNamespace(start=1.0, first=1.0, low=0.5, ynorm=0.3, linear=100.0, grow=4.0, damp=0.2, damp2=0.5, floor=1e3, soc=0.3, short=0.3, kap=0.1, top=100.0, socgain=0.3, pw=1, pk=8, pcos=1e-2, iso=0, kt=0.3, kflat=0.01, nsoc=4, socsize=1, tshort=0.3, trust=0.5, tpow=0.5)
for item in os.environ.get("TUNE", "").split():
    setattr(P, item.split("=")[0], float(item.split("=")[1]))
