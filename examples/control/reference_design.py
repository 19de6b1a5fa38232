"""Make a 2 x 2 plant track its reference over 0.01 to 2 rad/s, as well as a small controller can.

With the Youla parameter Q = X1 / (s + 10) + X2, the tracking error is I - P Q. It is affine in the
eight entries of X1 and X2, so its peak singular value is convex, and has the form
max over omega of phi(A(omega) x, omega): eq. 59 of Wiest and Polak.
"""

import control
import matplotlib.pyplot as plt
import numpy as np

import designopt as do

s = control.tf("s")
DENOMINATOR = ((s + 2) ** 2 * (s + 3)).num[0][0]
PLANT = control.tf([[[1, 8, 10], [3, 7, 4]], [[2, 2], [3, 9, 8]]], [[DENOMINATOR] * 2] * 2)
BAND = do.Interval(0.01, 2, log=True)


def matrix(omega):
    """A(omega), which maps x = (X1, X2) to the four entries of P Q."""
    response = np.moveaxis(PLANT(1j * omega, squeeze=False), -1, 0)
    static = np.kron(response, np.eye(2))
    return np.concatenate([static / (1j * omega[:, None, None] + 10), static], axis=2)


def error(z):
    """I - P Q at each frequency."""
    return np.eye(2) - z.reshape(-1, 2, 2)


def largest_singular_value(z, omega):
    return np.linalg.svd(error(z), compute_uv=False)[:, 0]


def gradient(z, omega):
    """The derivative by z, from the top singular vectors."""
    u, _, vh = np.linalg.svd(error(z))
    return -(u[:, :, :1] * vh[:, :1, :]).reshape(-1, 4)


def plot(start, result, path):
    omega = np.geomspace(1e-3, 30, 600)
    figure, axes = plt.subplots(figsize=(7, 4), layout="constrained")
    axes.axvspan(BAND.low, BAND.high, color="0.93", label="design band")
    for x, label, colour in [(start, "before, Q = I", "0.45"), (result.x, "after", "C0")]:
        singular_values = np.linalg.svd(error(matrix(omega) @ x), compute_uv=False)
        axes.semilogx(omega, singular_values[:, 0], color=colour, label=label)
        axes.semilogx(omega, singular_values[:, 1], color=colour, linestyle="--", linewidth=1)
    binding = [piece.point for piece in result.active]
    axes.plot(binding, [result.fun] * len(binding), "o", color="C3", label=f"peak {result.fun:.7f}")
    axes.set(
        xlabel="frequency (rad/s)",
        ylabel="singular values of I - PQ",
        title="Tracking error: largest (solid) and smallest (dashed) singular value",
        xlim=omega[[0, -1]],
        ylim=(0, None),
    )
    axes.legend(loc="upper left")
    axes.grid(alpha=0.3)
    figure.savefig(path, dpi=130)


def main():
    tracking = do.semi_infinite_max(
        largest_singular_value, BAND, gradient, matrix=matrix, name="tracking error"
    )
    start = np.r_[np.zeros(4), np.eye(2).ravel()]
    result = do.minimize(tracking, start)
    print(result, end="\n\n")
    print(f"Peak: {result.fun:.7f}, from {tracking(start):.7f} at the start")
    frequencies = ", ".join(f"{omega:.4g}" for omega in sorted(p.point for p in result.active))
    print(f"Binding frequencies (rad/s): {frequencies}")
    print("X1 =", result.x[:4].reshape(2, 2).round(4).tolist())
    print("X2 =", result.x[4:].reshape(2, 2).round(4).tolist())
    plot(start, result, "reference_design.png")
    print("Saved reference_design.png")
    assert result.success
    assert abs(result.fun - 0.2249783) < 2e-7  # from a semidefinite program
    return result


if __name__ == "__main__":
    main()
