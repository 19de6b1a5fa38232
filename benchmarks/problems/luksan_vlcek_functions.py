"""The functions of Luksan and Vlcek's problems; luksan_vlcek.py has the tables and the credits."""

import math

import numpy as np


def _both(r):
    return np.concatenate([r, -r])


def _penalised(f, g, weight=10.0):
    """Pieces f and f + weight*g_i: the exact penalty form of min f subject to g <= 0."""
    return f + weight * np.array([0.0, *g])


def cb2(x):
    a, b = x
    return np.array([a**2 + b**4, (2 - a) ** 2 + (2 - b) ** 2, 2 * np.exp(b - a)])


def wf(x):
    a, b = x
    q = 10 * a / (a + 0.1)
    return np.array([a + q, q - a, a - q]) / 2 + b**2


def spiral(x):
    a, b = x
    r2 = a**2 + b**2
    r = np.sqrt(r2)
    return np.array([a - r * np.cos(r), b - r * np.sin(r)]) ** 2 + 0.005 * r2


def evd52(x):
    a, b, c = x
    return np.array(
        [
            a**2 + b**2 + c**2 - 1,
            a**2 + b**2 + (c - 2) ** 2,
            a + b + c - 1,
            a + b - c + 1,
            2 * a**3 + 6 * b**2 + 2 * (5 * c - a + 1) ** 2,
            a**2 - 9 * c,
        ]
    )


def rosen_suzuki(x):
    a, b, c, d = x
    return _penalised(
        a**2 + b**2 + 2 * c**2 + d**2 - 5 * a - 5 * b - 21 * c + 7 * d,
        [
            a**2 + b**2 + c**2 + d**2 + a - b + c - d - 8,
            a**2 + 2 * b**2 + c**2 + 2 * d**2 - a - d - 10,
            a**2 + b**2 + c**2 + 2 * a - b - d - 5,
        ],
    )


def polak6(x):
    """Rosen-Suzuki after a nonlinear change of variables."""
    a = x[0] - (x[3] + 1) ** 4
    return rosen_suzuki([a, x[1] - a**4, x[2], x[3]])


def pbc3(x):
    t = np.linspace(0, 10, 21)
    target = (
        3 * np.exp(-t) / 20
        + np.exp(-5 * t) / 52
        - np.exp(-2 * t) * (3 * np.sin(2 * t) + 11 * np.cos(2 * t)) / 65
    )
    return _both(x[2] / x[1] * np.exp(-x[0] * t) * np.sin(x[1] * t) - target)


_BARD = np.array(
    [0.14, 0.18, 0.22, 0.25, 0.29, 0.32, 0.35, 0.39, 0.37, 0.58, 0.73, 0.96, 1.34, 2.10, 4.39]
)


def bard(x):
    u = np.arange(1.0, 16.0)
    v = 16 - u
    return _both(_BARD - x[0] - u / (v * x[1] + np.minimum(u, v) * x[2]))


_KOW_Y = np.array(
    [0.1957, 0.1947, 0.1735, 0.16, 0.0844, 0.0627, 0.0456, 0.0342, 0.0323, 0.0235, 0.0246]
)
_KOW_U = np.array([4, 2, 1, 0.5, 0.25, 0.167, 0.125, 0.1, 0.0833, 0.0714, 0.0625])


def kowalik_osborne(x):
    u = _KOW_U
    return _both(_KOW_Y - x[0] * (u**2 + x[1] * u) / (u**2 + x[2] * u + x[3]))


def davidon2(x):
    t = np.arange(1, 21) / 5
    return _both((x[0] + x[1] * t - np.exp(t)) ** 2 + (x[2] + x[3] * np.sin(t) - np.cos(t)) ** 2)


def oet5(x):
    t = np.linspace(0.25, 1, 21)
    return _both(x[3] - (x[0] * t**2 + x[1] * t + x[2]) ** 2 - np.sqrt(t))


def oet6(x):
    t = np.linspace(-0.5, 0.5, 21)
    return _both(x[0] * np.exp(x[2] * t) + x[1] * np.exp(x[3] * t) - 1 / (1 + t))


_GAMMA_T = np.array([
    1, 1.01, 1.02, 1.03, 1.05, 1.075, 1.1, 1.125, 1.15, 1.2, 1.25, 1.3, 1.35, 1.4, 1.5, 1.6,
    1.7, 1.8, 1.9, 2, 2.1, 2.2, 2.3, 2.5, 2.75, 3, 3.25, 3.5, 4, 4.5, 5, 5.5, 6, 6.5, 7, 7.5,
    8, 8.5, 9, 10, 11, 12, 13, 15, 17.5, 20, 22.5, 25, 30, 35, 40, 50, 60, 70, 80, 100, 150,
    200, 300, 500, 1e5])  # fmt: skip


def _log_stirling_ratio(t):
    """log(Gamma(t+1) e^t / t^(t+1/2)), by the asymptotic series where it would cancel."""
    if t < 30:
        return math.lgamma(t + 1) + t - (t + 0.5) * math.log(t)
    return (
        math.log(2 * math.pi) / 2
        + 1 / (12 * t)
        - 1 / (360 * t**3)
        + 1 / (1260 * t**5)
        - 1 / (1680 * t**7)
    )


_GAMMA_S = np.array([_log_stirling_ratio(t) for t in _GAMMA_T])


def gamma(x):
    """Relative error of x1 |t + x2 + 1/(x3 t + x4)|^(t+1/2) e^-t against Gamma(t+1)."""
    t = _GAMMA_T
    q = (x[1] + 1 / (x[2] * t + x[3])) / t
    return _both(x[0] * np.exp((t + 0.5) * np.log1p(q * (2 + q)) / 2 - _GAMMA_S) - 1)


def exp_fit(x):
    t = np.linspace(-1, 1, 21)
    return _both((x[0] + x[1] * t) / (1 + x[2] * t + x[3] * t**2 + x[4] * t**3) - np.exp(t))


def pbc1(x):
    t = np.linspace(-1, 1, 30)
    target = np.hypot(8 * t - 1, 1) * np.arctan(8 * t) / (8 * t)
    return _both((x[0] + x[1] * t + x[2] * t**2) / (1 + x[3] * t + x[4] * t**2) - target)


def evd61(x):
    t = np.linspace(0, 5, 51)
    target = (
        np.exp(-t) / 2
        - np.exp(-2 * t)
        + np.exp(-3 * t) / 2
        + 1.5 * np.exp(-1.5 * t) * np.sin(7 * t)
        + np.exp(-2.5 * t) * np.sin(5 * t)
    )
    model = x[0] * np.exp(-x[1] * t) * np.cos(x[2] * t + x[3]) + x[4] * np.exp(-x[5] * t)
    return _both(model - target)


def transformer(x):
    """|reflection coefficient| of three line sections (length, impedance) into a 10:1 load.

    Real and imaginary parts of voltage and current are carried separately, which leaves
    the imaginary unit free for the complex step.
    """
    beta = np.pi / 2 * np.array([0.5, 0.6, 0.7, 0.77, 0.9, 1, 1.1, 1.23, 1.3, 1.4, 1.5])
    vr, vi, ir, ii = 10.0, 0.0, 1.0, 0.0
    for k in (4, 2, 0):
        c, s, z = np.cos(beta * x[k]), np.sin(beta * x[k]), x[k + 1]
        vr, vi, ir, ii = (
            c * vr - s * z * ii,
            c * vi + s * z * ir,
            c * ir - s / z * vi,
            c * ii + s / z * vr,
        )
    return np.sqrt(((vr - ir) ** 2 + (vi - ii) ** 2) / ((vr + ir) ** 2 + (vi + ii) ** 2))


_FILTER_T = np.r_[0:6, 7:47:3, 50, 54:94:3, 95:101] / 100


def digital_filter(x):
    """Gain of two cascaded second-order sections against |1 - 2t|."""
    c, s = np.cos(np.pi * _FILTER_T), np.sin(np.pi * _FILTER_T)
    m = [(x[k] + (1 + x[k + 1]) * c) ** 2 + ((1 - x[k + 1]) * s) ** 2 for k in (0, 2, 4, 6)]
    return _both(x[8] * np.sqrt(m[0] * m[2] / (m[1] * m[3])) - np.abs(1 - 2 * _FILTER_T))


def wong1(x):
    a, b, c, d, e, f, g = x
    return _penalised(
        (a - 10) ** 2
        + 5 * (b - 12) ** 2
        + c**4
        + 3 * (d - 11) ** 2
        + 10 * e**6
        + 7 * f**2
        + g**4
        - 4 * f * g
        - 10 * f
        - 8 * g,
        [
            2 * a**2 + 3 * b**4 + c + 4 * d**2 + 5 * e - 127,
            7 * a + 3 * b + 10 * c**2 + d - e - 282,
            23 * a + b**2 + 6 * f**2 - 8 * g - 196,
            4 * a**2 + b**2 - 3 * a * b + 2 * c**2 + 5 * f - 11 * g,
        ],
    )


def rows(n, *rows):
    """Dense matrix from {1-based column: value} rows."""
    A = np.zeros((len(rows), n))
    for i, row in enumerate(rows):
        for j, v in row.items():
            A[i, j - 1] = v
    return A


WONG_A = rows(
    20,
    {1: 4, 2: 5, 7: -3, 8: 9},
    {1: 10, 2: -8, 7: -17, 8: 2},
    {1: -8, 2: 2, 9: 5, 10: -2},
    {1: 1, 2: 1, 11: 4, 12: -21},
)
WONG_B = np.array([105.0, 0, 12, 0])
WONG_X0 = [2, 3, 5, 5, 1, 2, 7, 3, 6, 10, 2, 2, 6, 15, 1, 2, 1, 2, 1, 3]


def _wong_parts(x):
    """Objective and nonlinear constraints of Wong 2 (n = 10) or Wong 3 (n = 20)."""
    v = [None, *x]
    f = (
        v[1] ** 2
        + v[2] ** 2
        + v[1] * v[2]
        - 14 * v[1]
        - 16 * v[2]
        + (v[3] - 10) ** 2
        + 4 * (v[4] - 5) ** 2
        + (v[5] - 3) ** 2
        + 2 * (v[6] - 1) ** 2
        + 5 * v[7] ** 2
        + 7 * (v[8] - 11) ** 2
        + 2 * (v[9] - 10) ** 2
        + (v[10] - 7) ** 2
    )
    g = [
        3 * (v[1] - 2) ** 2 + 4 * (v[2] - 3) ** 2 + 2 * v[3] ** 2 - 7 * v[4] - 120,
        5 * v[1] ** 2 + 8 * v[2] + (v[3] - 6) ** 2 - 2 * v[4] - 40,
        (v[1] - 8) ** 2 / 2 + 2 * (v[2] - 4) ** 2 + 3 * v[5] ** 2 - v[6] - 30,
        v[1] ** 2 + 2 * (v[2] - 2) ** 2 - 2 * v[1] * v[2] + 14 * v[5] - 6 * v[6],
        -3 * v[1] + 6 * v[2] + 12 * (v[9] - 8) ** 2 - 7 * v[10],
    ]
    if len(x) == 10:
        return f + 45, g
    f = f + (
        (v[11] - 9) ** 2
        + 10 * (v[12] - 1) ** 2
        + 5 * (v[13] - 7) ** 2
        + 4 * (v[14] - 14) ** 2
        + 27 * (v[15] - 1) ** 2
        + v[16] ** 4
        + (v[17] - 2) ** 2
        + 13 * (v[18] - 2) ** 2
        + (v[19] - 3) ** 2
        + v[20] ** 2
    )
    g += [
        v[1] ** 2 + 15 * v[11] - 8 * v[12] - 28,
        4 * v[1] + 9 * v[2] + 5 * v[13] ** 2 - 9 * v[14] - 87,
        3 * v[1] + 4 * v[2] + 3 * (v[13] - 6) ** 2 - 14 * v[14] - 10,
        14 * v[1] ** 2 + 35 * v[15] - 79 * v[16] - 92,
        15 * v[2] ** 2 + 11 * v[15] - 61 * v[16] - 54,
        5 * v[1] ** 2 + 2 * v[2] + 9 * v[17] ** 4 - v[18] - 68,
        v[1] ** 2 - v[2] + 19 * v[19] - 20 * v[20] + 19,
        7 * v[1] ** 2 + 5 * v[2] ** 2 + v[19] ** 2 - 30 * v[20],
    ]
    return f + 95, g


def wong(x):
    f, g = _wong_parts(x)
    m = 3 if len(x) == 10 else 4
    return _penalised(f, [*g, *(WONG_A[:m, : len(x)] @ x - WONG_B[:m])])


def polak2(x):
    weight = np.array([1e-8, 1, 1, 4, 1, 1, 1, 1, 1, 1])
    shift = np.outer([2, -2], np.eye(10)[1])
    return np.exp((x + shift) ** 2 @ weight)


def polak3(x):
    i, j = np.arange(10)[:, None], np.arange(11)
    return np.sum((i + j + 1) * np.exp((x - np.sin(i + 2 * j)) ** 2), axis=1)


def watson(x):
    V = np.vander(np.arange(1, 30) / 29, 20, increasing=True)
    ode = V[:, :-1] @ (np.arange(1, 20) * x[1:]) - (V @ x) ** 2 - 1
    return _both(np.concatenate([[x[0], x[1] - x[0] ** 2 - 1], ode]))


_OSBORNE = np.array([
    1366, 1191, 1112, 1013, 991, 885, 831, 847, 786, 725, 746, 679, 608, 655, 616, 606, 602,
    626, 651, 724, 649, 649, 694, 644, 624, 661, 612, 558, 553, 495, 500, 423, 395, 375, 372,
    391, 396, 405, 428, 429, 523, 562, 607, 653, 672, 708, 633, 668, 645, 632, 591, 559, 597,
    625, 739, 710, 729, 720, 636, 581, 428, 292, 162, 98, 54]) / 1000  # fmt: skip


def osborne2(x):
    t = np.arange(65) / 10
    bumps = np.exp(-x[5:8] * (t[:, None] - x[8:11]) ** 2) @ x[1:4]
    return _both(_OSBORNE - x[0] * np.exp(-x[4] * t) - bumps)


def mad12(x):
    a, b = x
    return np.array([a**2 + b**2 + a * b - 1, np.sin(a), -np.cos(b)])


def mad45(x):
    a, b = x
    return np.array([-np.exp(a - b), np.sinh(a - 1) - 1, -np.log(b) - 1])


def pentagon(x):
    """Minus the three distances between three points of the plane."""
    points = np.reshape(x, (3, 2))
    return -np.sqrt(np.sum((points - np.roll(points, -1, axis=0)) ** 2, axis=1))


def mad6(x):
    """Side lobes of a symmetric 15-element antenna array."""
    k = 2 * np.pi * np.sin(np.radians(np.linspace(9, 90, 163)))
    return _both((1 + 2 * np.cos(np.outer(k, x)).sum(axis=1)) / 15)


_EQ_A = np.array(
    [
        [1, 1, 1, 1, 1, 1, 1, 1],
        [2, 0.8, 1, 0.5, 1, 1, 1, 1],
        [1, 1.2, 0.8, 1.2, 1.6, 2, 0.6, 0.1],
        [2, 0.1, 0.6, 2, 1, 1, 1, 2],
        [1.2, 1.2, 0.8, 1, 1.2, 0.1, 3, 4],
    ]
)
_EQ_W = np.array(
    [
        [3, 1, 0.1, 0.1, 5, 0.1, 0.1, 6],
        [0.1, 10, 0.1, 0.1, 5, 0.1, 0.1, 0.1],
        [0.1, 9, 10, 0.1, 4, 0.1, 7, 0.1],
        [0.1, 0.1, 0.1, 10, 0.1, 3, 0.1, 0.1],
        [0.1, 0.1, 0.1, 0.1, 0.1, 0.1, 0.1, 11],
    ]
)
_EQ_B = np.array([0.5, 1.2, 0.8, 2, 1.5])[:, None]


def equil(x):
    """Excess demand for 8 goods among 5 traders at prices x."""
    share = _EQ_A * x**-_EQ_B
    return ((_EQ_W @ x) / (share @ x)) @ share - _EQ_W.sum(axis=0)


def wong_linear(x):
    return _penalised(*_wong_parts(x))


def mad8(x):
    k = np.arange(1, 39)
    v = x[k // 2]
    return _both(np.sum(x) - 1 + v * ((1 + k % 2) * v - 1))


def bp_filter(x):
    band = np.linspace(0.987423, 1.012577, 61)
    w = np.r_[0.96732, band, band, 1.03268][:, None]
    loss = np.log((x[4:8] ** 2 - w**2) ** 2 + (w * x[:4]) ** 2).sum(axis=1) / 2 - 4 * np.log(
        w[:, 0]
    )
    sign = np.r_[np.ones(62), -np.ones(61), 1]
    return _both(sign * (loss - x[8]) + np.r_[3.0164, np.zeros(122), 3.0164])


def hs114(x):
    v = [None, *x]
    p = v[1] * (1.12 + 0.13167 * v[8] - 0.00667 * v[8] ** 2)
    q = 57.425 + 1.098 * v[8] - 0.038 * v[8] ** 2 + 0.325 * v[6]
    r = 98000 * v[3] / (v[4] * v[9] + 1000 * v[3]) - v[6]
    s = (v[2] + v[5]) / v[1] - v[8]
    return _penalised(
        5.04 * v[1] + 0.035 * v[2] + 10 * v[3] + 3.36 * v[5] - 0.063 * v[4] * v[7],
        [p - v[4] / 0.99, 0.99 * v[4] - p, q - v[7] / 0.99, 0.99 * v[7] - q, r, -r, s, -s],
        500,
    )


def dembo3(x):
    a, b, c, d, e, f, g = x
    lhs = [
        0.0059553571 * f**2 + 0.88392857 * c / a - 0.1175625 * f,
        (1.1088 + 0.1303533 * f - 0.0066033 * f**2) * a / c,
        0.00066173269 * f**2 + 0.017239878 * e - 0.0056595559 * d - 0.019120592 * f,
        (56.85075 + 1.08702 * f + 0.32175 * d - 0.03762 * f**2) / e,
        0.006198 * g + (2462.3121 / d - 25.125634) * b / c,
        (161.18996 + (5000 - 489510 / d) * b / c) / g,
        (44.333333 + 0.33 * g) / e,
        0.819672 * (a + 1) / c,
        (24500 / d - 250) * b / c,
        (0.010204082 + 1.2244898e-5 * c / b) * d,
        6.25e-5 * a * (f + 1) - 7.625e-5 * c,
        (1.22 * c + 1) / a - f,
    ]
    return _penalised(
        1.715 * a + 0.035 * a * f + 4.0565 * c + 10 * b + 3000 - 0.063 * c * e,
        np.array(lhs) - 1,
        1e5,
    )


def dembo5(x):
    v = [None, *x]
    lhs = [
        ((833.33252 * v[4] - 83333.333) / v[1] + 100) / v[6],
        (1250 * (v[5] - v[4]) / v[2] + v[4]) / v[7],
        ((1.25e6 - 2500 * v[5]) / v[3] + v[5]) / v[8],
    ]
    return _penalised(v[1] + v[2] + v[3], np.array(lhs) - 1, 1e5)


def dembo7(x):
    v = [None, *x]
    lhs = [
        *(x[:5] * (0.975 + (0.03475 - 0.00975 * x[:5]) / x[5:10])),
        (v[6] + (v[1] - v[6]) * v[12] / v[11]) / v[7],
        (v[7] + ((v[7] - v[1]) * v[12] + (v[2] - v[8]) * v[13]) / 500) / v[8],
        v[8] + v[9] + ((v[8] - v[2]) * v[13] + (v[3] - v[9]) * v[14]) / 500,
        (v[9] + ((v[4] - v[8]) * v[15] + 500 * (v[10] - v[9])) / v[14]) / v[3],
        (v[10] + ((v[5] - v[4]) * v[16] + 500 * (v[4] - v[10])) / v[15]) / v[4],
        (0.9 + (v[4] - v[5]) * v[16] / 500) / v[4],
        v[12] / v[11],
        v[4] / v[5],
        v[3] / v[4],
        v[2] / v[3],
        v[1] / v[2],
        v[9] / v[10],
        v[8] / v[9],
    ]
    return _penalised(x[11:] @ (1.262626 - 1.23106 * x[:5]), np.array(lhs) - 1, 1e3)
