"""Summaries, progress and plots."""

import control
import matplotlib.pyplot as plt
import numpy as np
import pytest

from designopt.control import (
    PID,
    Damping,
    DecayRate,
    DiskMargin,
    H2Norm,
    IntegralGain,
    PeakGain,
    Plant,
    StepEnvelope,
    plots,
    tune,
    tune_pid,
)
from tests.control.judges import LAGS, data, s


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def design():
    limits = [
        PeakGain("S", limit=1.4, name="<b>Ms</b> & $co$"),
        DiskMargin(limit=0.3),
        StepEnvelope("T", overshoot=0.3, horizon=30),
        DecayRate(limit=0.1),
        Damping(limit=0.2),
        H2Norm("GS", limit=5),
    ]
    return tune(LAGS, PID("PI"), IntegralGain(), constraints=limits, starts=1)


def line(ax, label):
    return next(each for each in ax.lines if each.get_label() == label).get_xydata().T


def test_summary_says_what_binds_and_where(design):
    rows = {row.split("  ")[0]: row.split() for row in str(design).splitlines()}
    assert str(design).startswith("Tuned: a local optimum")
    assert rows["<b>Ms</b> & $co$"][3:] == [
        "<=",
        "1.4",
        "1.4",
        f"{design.goals[1].worst_at:.4g}",
        "rad/s",
        "yes",
    ]
    assert rows["disk margin"][2:4] + rows["disk margin"][-1:] == [">=", "0.3", "no"]
    assert "pole" in rows["damping"]
    assert "t" in rows["step envelope of T"]


def test_notebook_table_escapes_names(design):
    html = design._repr_html_()
    assert "&lt;b&gt;Ms&lt;/b&gt; &amp;" in html
    assert "<b>Ms" not in html
    assert html.count("<tr>") == 8


def test_silent_unless_progress_is_asked_for(capsys):
    tune_pid(LAGS, starts=2)
    assert capsys.readouterr() == ("", "")
    tune_pid(LAGS, starts=2, progress=True)
    assert "2/2" in capsys.readouterr().err


def test_each_goal_is_drawn_against_its_limit(design):
    axes = plots.goals(design, before=0.2 + 0.1 / s)
    axes[0].figure.canvas.draw()
    bars, gain, margin, steps, decay, _, _ = axes
    assert [bar.get_height() for bar in bars.patches] == pytest.approx([0.1, design.value])
    assert line(gain, "tuned")[1].max() == pytest.approx(1.4) == line(gain, "limit 1.4")[1][0]
    assert line(gain, "before")[1].max() < 1.3
    assert line(margin, "tuned")[1].min() == pytest.approx(design.goals[2].value)
    assert line(steps, "tuned")[1].max() - 1.3 == pytest.approx(design.goals[3].value, abs=1e-4)
    assert line(decay, "tuned")[0].max() == pytest.approx(-design.goals[4].value)


@pytest.mark.parametrize("kind", ["delayed", "discrete", "measured"])
def test_nyquist_curve_touches_the_circle(kind):
    plant = {
        "delayed": Plant(LAGS, delay=1),
        "discrete": control.c2d(LAGS, 0.3),
        "measured": data(LAGS, np.geomspace(0.01, 30, 300)),
    }[kind]
    tuned, ax = tune_pid(plant, starts=1), plt.subplots()[1]
    assert plots.nyquist(tuned, before="start", ax=ax) is ax
    x, y = line(ax, "tuned")
    assert np.nanmin(np.hypot(x + 1, y)) == pytest.approx(1 / 1.4, rel=1e-3)
    assert line(ax, "|1 + L| = 1 / 1.4")[0].max() == pytest.approx(1 / 1.4 - 1, rel=1e-3)
    assert line(plots.goals(tuned)[1], "tuned")[1].max() == pytest.approx(1.4, rel=1e-6)


@pytest.mark.parametrize("loops", [1, 2])
def test_nyquist_draws_a_resonance_as_a_circle(loops):
    """The loop gain c s / (s^2 + 2 z s + 1) is the circle through 0 and c / (2 z)."""
    mode = control.ss(-0.008 * s / (s**2 + 0.01 * s + 1))
    plant = control.append(*[mode, control.ss(0.1 / (s + 1))][:loops])
    design = tune(plant, control.ss([], [], [], np.eye(loops)), PeakGain("S"))
    x, y = line(plots.nyquist(design), "tuned")
    chords = (x[1:] + x[:-1]) / 2 + 1j * (y[1:] + y[:-1]) / 2
    assert np.abs(chords[chords.real < -0.01] + 0.4) == pytest.approx(0.4, abs=1e-3)


def test_nyquist_shows_the_disk_of_a_disk_margin(design):
    alpha = design.goals[2].value
    x, _ = line(plots.nyquist(design), f"disk margin {alpha:.3g}")
    assert x.max() == pytest.approx(-(2 - alpha) / (2 + alpha))


def test_step_plot_runs_until_the_response_settles(design):
    times, y = line(plots.step(design), "tuned")
    expected = control.step_response(control.feedback(design.controller * LAGS), times).outputs
    assert y == pytest.approx(expected, abs=1e-8)
    assert y[len(y) // 2 :] == pytest.approx(1, abs=0.03)


def test_plots_refuse_what_they_cannot_draw(design):
    with pytest.raises(ValueError, match="not stable"):
        plots.nyquist(tune(LAGS, control.tf(9, 1), PeakGain("S")))
    with pytest.raises(ValueError, match="needs a model"):
        plots.step(tune(data(LAGS, np.geomspace(0.01, 30, 99)), 0.1 / s, PeakGain("S")))
    with pytest.raises(ValueError, match="each of 7 goals"):
        plots.goals(design, axes=[plt.subplots()[1]])
