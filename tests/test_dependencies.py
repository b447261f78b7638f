"""One quick use of each dependency. `.ci/oldest` runs these with the least versions that are declared."""

import numpy as np
import openpyxl
import pytest
import xarray

import tnasep
from tnasep import Ring

RING = Ring(12, (2, 2), (2, 3))
GAP = 0.3717725828 + 1.0766834697j


@pytest.mark.parametrize("method", ["exact", "dmrg", "bethe"])
def test_scipy_numba_and_mpmath(method, capsys):
    """SciPy 1.13.0 leaves duplicates in a sparse array, and gave 0.6197."""
    assert tnasep.gap(RING, method=method, progress=True).value == pytest.approx(GAP, abs=1e-6)
    assert capsys.readouterr().err


def test_h5py_and_matplotlib(tmp_path):
    state = tnasep.stationary_state(RING, method="exact")
    state.save(tmp_path / "state.h5")
    np.testing.assert_allclose(tnasep.load(tmp_path / "state.h5").current(), state.current(), rtol=1e-15)
    tnasep.plot.profile(state).figure.savefig(tmp_path / "profile.png")
    assert (tmp_path / "profile.png").stat().st_size > 1000


@pytest.mark.parametrize("n_sites", [1, 3])
def test_quimb(n_sites):
    matrix = tnasep.generator(tnasep.OpenChain(n_sites, (1,), entry=0.3, exit=0.6)).to_dense()
    assert matrix.shape == (2**n_sites,) * 2 and matrix[0, 0] == pytest.approx(0.3)
    np.testing.assert_allclose(matrix.sum(axis=0), 0, atol=1e-12)


def test_opt_einsum():
    factor = tnasep.bethe.s_matrix(2j, 0.5, (2, 3))
    expected = np.einsum("aibj,cjdi->cadb", factor, factor).reshape(4, 4)
    np.testing.assert_allclose(tnasep.bethe.transfer_matrix(0.5, [2j, 2j], (2, 3)), expected)


def test_loky_xarray_and_h5netcdf(tmp_path):
    data = tnasep.scan(RING, lambda ring: 1j * ring.n_holes, n_sites=[12, 24], workers=2)
    data.to_netcdf(tmp_path / "scan.nc")
    assert xarray.load_dataset(tmp_path / "scan.nc").value.values.tolist() == [2j, 4j]


def test_charset_normalizer_and_calamine(tmp_path):
    rows = [["rate"], [1.5], [2.5], [0.5]]
    (tmp_path / "rates.txt").write_text("\n".join(str(cell) for (cell,) in rows), encoding="utf-16")
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.save(tmp_path / "rates.xlsx")
    for name in ("rates.txt", "rates.xlsx"):
        assert tnasep.read_rates(tmp_path / name).tolist() == [1.5, 2.5, 0.5]
