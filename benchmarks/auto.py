"""Thresholds and cycles of two patches by AUTO-07p, compiled with an exact Jacobian."""

import os
import shutil
import subprocess
from pathlib import Path

import numpy as np

HOME = Path(os.environ.get("AUTO_DIR", "/usr/lib/auto-07p"))

# The parameters are E and log10 d, and the state is (N1, N2, P1, P2).
_EQUATIONS = """
subroutine func(ndim, u, icp, par, ijac, f, dfdu, dfdp)
  integer :: ndim, icp(*), ijac, i, j
  double precision :: u(ndim), par(*), f(ndim), dfdu(ndim, ndim), dfdp(ndim, *)
  double precision :: d, k, n, p, g, slope
  d = 10d0**par(2)
  if (ijac > 0) dfdu = 0
  do i = 1, 2
    j = 3 - i; n = u(i); p = u(i + 2); k = 18.3d0 + (i - 1) * par(1)
    g = 5 * n / (1 + 0.05d0 * n); slope = 5 / (1 + 0.05d0 * n)**2
    f(i) = 10 * n * (1 - n / k) - g * p + d * (u(j) - n)
    f(i + 2) = 0.1d0 * g * p - p + d * (u(j + 2) - p)
    if (ijac > 0) then
      dfdu(i, i) = 10 - 20 * n / k - slope * p - d; dfdu(i, i + 2) = -g; dfdu(i, j) = d
      dfdu(i + 2, i) = 0.1d0 * slope * p; dfdu(i + 2, i + 2) = 0.1d0 * g - 1 - d
      dfdu(i + 2, j + 2) = d
    end if
    if (ijac > 1) then
      dfdp(i, 1) = (i - 1) * 10 * (n / k)**2; dfdp(i + 2, 1) = 0
      dfdp(i, 2) = log(10d0) * d * (u(j) - n); dfdp(i + 2, 2) = log(10d0) * d * (u(j + 2) - p)
    end if
  end do
end subroutine
subroutine stpnt(ndim, u, par, t)
  integer :: ndim
  double precision :: u(ndim), par(*), t
  par(1) = 0; par(2) = LOG_DISPERSAL; u(1:2) = 20d0 / 9
  u(3:4) = 2 * (1 - u(1) / 18.3d0) * (1 + 0.05d0 * u(1))
end subroutine
""" + "".join(f"subroutine {name}\nend subroutine\n" for name in ("bcnd", "icnd", "fopt", "pvls"))

_COMMON = "NDIM=4, IPS=1, JAC=1, ILP=0, NMX=5000, NPR=5000, IID=0, ITNW=8, ITMX=12, DSMIN=1e-8\n"


def is_installed() -> bool:
    found = bool(shutil.which("gfortran")) and HOME.exists()
    if not found:
        print("Skipped: this needs gfortran and AUTO-07p. Set AUTO_DIR to where it is installed.")
    return found


def build(folder: Path, log_dispersal: int = -4) -> None:
    """Compile the program, and find the Hopf point that the curves start from."""
    (folder / "model.f90").write_text(_EQUATIONS.replace("LOG_DISPERSAL", str(log_dispersal)))
    objects = map(str, (HOME / "lib").glob("*.o"))
    subprocess.run(
        ["gfortran", "-O2", "-fopenmp", "model.f90", *objects, "-o", "model"],
        cwd=folder,
        check=True,
    )
    threshold(folder, 0.5)
    (folder / "fort.8").rename(folder / "fort.3")


def threshold(folder: Path, longest: float) -> float:
    """E_thr at the program's own d, with steps up to this length."""
    steps = f"DS={longest / 5}, DSMAX={longest}"
    _run(folder, f"ICP=[1], IRS=0, ISW=1, ISP=2, {steps}, RL1=30, STOP=['HB1']", 1e-9)
    return float((folder / "fort.7").read_text().splitlines()[-1].split()[4])


def curve(folder: Path, longest: float, tolerance: float) -> np.ndarray:
    """Follow the Hopf point to d = 1e4, watching for special points. Returns rows (E, d)."""
    _run(
        folder,
        f"ICP=[1,2], IRS=2, ISW=2, ISP=2, DS=0.01, DSMAX={longest}, UZSTOP={{2: 4}}",
        tolerance,
    )
    rows = [line.split() for line in (folder / "fort.7").read_text().splitlines()]
    table = np.array([(row[4], row[10]) for row in rows if row[0] != "0"], float)
    return np.c_[table[:, 0], 10 ** table[:, 1]]


def cycles(folder: Path, last: float, intervals: int, degree: int, longest: float) -> np.ndarray:
    """The periods from the Hopf point to E = `last`. Multipliers are found and watched."""
    mesh = f"NTST={intervals}, NCOL={degree}, DS=0.05, DSMAX={longest}"
    _run(folder, f"IPS=2, ICP=[1,11], IRS=2, ISW=1, ISP=2, {mesh}, UZSTOP={{1: {last}}}", 1e-7)
    rows = [line.split() for line in (folder / "fort.7").read_text().splitlines()]
    return np.array([row[-1] for row in rows if row[0] != "0"], float)


def _run(folder: Path, settings: str, tolerance: float) -> None:
    tolerances = f"EPSL={tolerance}, EPSU={tolerance}, EPSS={100 * tolerance}"
    (folder / "fort.2").write_text(f"{_COMMON}{settings}\n{tolerances}\n")
    # On so small a problem, further threads only wait for each other.
    one_thread = os.environ | {"OMP_NUM_THREADS": "1"}
    subprocess.run(["./model"], cwd=folder, env=one_thread, check=True, capture_output=True)
