import os, types
K = types.SimpleNamespace(rank=3, close=0.8, transport=1, prefer=0.5, shoulders=8, shoulder=0.9, ptol=1e-8, barrier=1, metric=0, span=10, hope=4, heat=100, enough=1e-3, more=3, patience=20, zero=1e300, big=60, most=4000, large=300, costly=4, least=50, lg=1, extend=.02, far=20, mult=3, lp=0.5, small=5e-4, newton=1, p=0, gap=.05, flat=.02, grow=5, shr=1, cap=10, neg=.5, cum=0, draws=1, flo=-1.5, fhi=1, geo=0, window=10, share=2e-3, fshare=1e-4, keep=1, rtol=1e-3, plain=0, rule=0, oren=0, damp=.2, ext=.6, amp=.3, c=1, dikin=1, reg=1e-6, push=3e-3, slow=.1, polehess=1, pw=1, eps=0, r0=3, n1=20, high=0.75, wide=1.25, div=4)
for item in os.environ.get("KNOB", "").split():
    setattr(K, item.split("=")[0], float(item.split("=")[1]))
