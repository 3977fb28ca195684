"""No thread, and no ambient setting of gmpy2, mpmath, decimal or NumPy, changes a result."""

import decimal
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import gmpy2
import mpmath
import numpy as np
import pytest

import mxref
from mxref import Config

RANDOM = np.random.RandomState(4)
X = RANDOM.randn(40, 96) * 2.0 ** RANDOM.randint(-150, 120, (40, 1))
X[1, :4] = np.nan, np.inf, 5e-324, -1e308
X32 = RANDOM.randn(40, 96).astype(np.float32)
SCALARS = [gmpy2.mpfr("0.1", 90), mpmath.mpf("0.1", prec=90), decimal.Decimal("0.1234567"), 1e300]
CONFIGS = [
    Config(),
    Config(preset="mxfp4", element_rounding="stochastic", seed=1, accumulator="bf16"),
    Config(preset="nvfp4", tensor_scale="auto", scale_rule="torchao", accumulator="b200"),
    Config(preset="mxint8", accumulator="exact", output_rounding="toward_negative"),
]


def results(config):
    found = []
    for x in (X, X32):
        q = mxref.quantize(x, config)
        found += [q.element_codes.tobytes(), np.asarray(mxref.dequantize(q)).tobytes()]
        found += [mxref.matmul(x[:6], x[:6].T, config).codes.tolist()]
        found += [repr(mxref.dot(x.ravel(), x.ravel(), config))]
    for function in (mxref.exp, mxref.log2, mxref.tanh, mxref.sqrt):
        values = [function(x, "fp128") for x in SCALARS]
        found += [(repr(value), float(value), hash(value)) for value in values]
    return found


@pytest.fixture(scope="module")
def plain():
    return [results(config) for config in CONFIGS]


def test_threads(plain):
    with ThreadPoolExecutor(4) as executor:
        assert list(executor.map(results, CONFIGS * 2)) == plain * 2


def test_ambient_settings(plain):
    strict = {"trap_inexact": True, "trap_overflow": True, "rational_division": True}
    with (
        gmpy2.context(
            precision=3, emin=-4, emax=4, round=gmpy2.RoundUp, subnormalize=True, **strict
        ),
        mpmath.workprec(3),
        decimal.localcontext(prec=2, capitals=0),
        np.errstate(all="raise"),
        np.printoptions(precision=1, legacy="1.13"),
        warnings.catch_warnings(action="error"),
    ):
        found = [results(config) for config in CONFIGS]
    assert found == plain


def test_help_and_import_load_no_optional_package():
    script = (
        "import sys, mxref.cli.main as m; m.run(['--help']); print(*sys.modules, file=sys.stderr)"
    )
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stderr
    heavy = "torch matplotlib scipy dask distributed gguf safetensors cocotb ml_dtypes jinja2 rich"
    assert "mxref.api" in loaded.split()
    assert not set(heavy.split()) & set(loaded.split())
