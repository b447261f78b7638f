"""Draw the README's figure, docs/gap.png: python notebooks/readme_figure.py."""

from pathlib import Path

from matplotlib.figure import Figure

import tnasep
from tnasep import plot


def ring(n, right=1.0, left=0.0):
    return tnasep.Ring(6 * n, counts=(n, n), sizes=(2, 3), right=right, left=left)


figure = Figure(figsize=(9, 3.6), layout="constrained")
levels, gaps = figure.subplots(1, 2, gridspec_kw={"wspace": 0.08})

whole = tnasep.spectrum(ring(3))
plot.spectrum([level for level in whole if level.value.real < 1.2], ax=levels)
slowest = tnasep.gap(ring(3), method="dmrg").value
arrow = {"arrowstyle": "->", "shrinkB": 4}
levels.annotate("gap", (slowest.real, slowest.imag), (0.03, 1.4), arrowprops=arrow)
levels.set_title("Slowest levels: 18 sites, sizes 2 and 3", fontsize="medium")

for rates, label in ((1.0, 0.0), "one way"), ((0.5, 0.5), "equal rates"):
    rings = [ring(n, *rates) for n in (4, 6, 8, 12, 16, 24, 32, 48, 64)]
    plot.scaling(tnasep.gap_scaling(rings, momentum=1, branch=1, method="bethe"), ax=gaps, label=label)
gaps.set_title(r"Sound decays at the rate $\mathrm{Re}\,E \sim N^{-z}$", fontsize="medium")

figure.savefig(Path(__file__).parent.parent / "docs" / "gap.png", dpi=110)
