"""A first guess for a quadratic problem with bounds, by projected over-relaxation.

`vinewtonrsls` frees one ring of nodes in each iteration and builds a new matrix for it. Cheap
sweeps over just the entries that move find the active set first, so that one iteration is enough.
"""

import ctypes
from typing import Any

import numpy as np
from firedrake.petsc import PETSc

from firefrac.assembly.compiler import c_function
from firefrac.assembly.fast import attempt

SOURCE = """\
#include <math.h>
#include <stdint.h>
#include <string.h>
typedef %s Index;

/* Lists the entries that want to move, and those that `sweeps` sweeps then reach, in `list`.
   The matrix is symmetric, with `extra` added to its diagonal `base`. Returns their number. */
long predict(long n, long sweeps, double accuracy, double noise, void **p) {
  const Index *restrict starts = p[0], *restrict columns = p[1];
  const double *restrict values = p[2], *restrict base = p[3], *restrict extra = p[4];
  const double *restrict lower = p[5], *restrict upper = p[6], *restrict force = p[7];
  double *restrict x = p[8], *restrict r = p[9], *restrict rate = p[10], *restrict sum = p[11];
  Index *restrict list = p[12];
  char *restrict seen = p[13];
  long count = 0, ready = 0;
  double square = 0, first = 0;
  for (long i = 0; i < n; i++) {
    const double small = noise * fabs(base[i] + extra[i]);
    seen[i] = ((force[i] < -small) & (x[i] < upper[i])) | ((force[i] > small) & (x[i] > lower[i]));
  }
  for (long i = 0; i < n; i++)
    if (seen[i]) { list[count++] = i; square += force[i] * force[i]; }
  *sum = square;
  if (count && sweeps) memcpy(r, force, n * sizeof(double));
  for (long sweep = 0; sweep < sweeps; sweep++) {
    double largest = 0;
    for (long k = 0; k < count; k++) {
      const Index i = list[k];
      if (k == ready) {  /* Young's optimal factor, for a body that is everywhere like this node */
        const double diagonal = base[i] + extra[i], share = fmin(base[i] / diagonal, 0.99);
        rate[ready++] = diagonal > 0 ? 2 / (1 + sqrt(1 - share * share)) / diagonal : 0;
      }
      const double next = fmin(fmax(x[i] - rate[k] * r[i], lower[i]), upper[i]), step = next - x[i];
      if (step == 0) continue;
      largest = fmax(largest, fabs(step));
      x[i] = next;
      r[i] += extra[i] * step;
      for (Index a = starts[i]; a < starts[i + 1]; a++) r[columns[a]] += values[a] * step;
      if (seen[i] == 1) {
        seen[i] = 2;
        for (Index a = starts[i]; a < starts[i + 1]; a++)
          if (!seen[columns[a]]) { seen[columns[a]] = 1; list[count++] = columns[a]; }
      }
    }
    if (!sweep) first = largest;
    if (largest <= accuracy * first) break;
  }
  return count;
}
"""

#: Sweeps stop once their steps have shrunk by this factor, or after this many.
ACCURACY, SWEEPS = 1e-3, 40


def predictor_for(noise: float, comm: Any) -> "Predictor | None":
    """None if it cannot be compiled."""
    return attempt("the damage solve", comm, lambda: Predictor(noise, comm))


class Predictor:
    def __init__(self, noise: float, comm: Any) -> None:
        self._noise = noise
        self._function = c_function(SOURCE % f"{np.dtype(PETSc.IntType).name}_t", "predict", comm)
        self._function.restype = ctypes.c_long
        self._function.argtypes = [ctypes.c_long] * 2 + [ctypes.c_double] * 2 + [ctypes.c_void_p]
        self._pointers = (ctypes.c_void_p * 14)()

    def use(self, stiffness: PETSc.Mat) -> None:
        """Work on this rank's diagonal block of `stiffness`, whose present values are kept."""
        self._csr = stiffness.getDiagonalBlock().getValuesCSR()
        size = len(self._csr[0]) - 1
        self._work = [np.empty(size), np.empty(size), np.empty(1)]
        self._work += [np.empty(size, dtype=PETSc.IntType), np.empty(size, dtype=np.int8)]
        self._pointers[:3] = [array.ctypes.data for array in self._csr]
        self._pointers[9:] = [array.ctypes.data for array in self._work]

    def __call__(self, *arrays: np.ndarray, accuracy: float | None) -> tuple[np.ndarray, float]:
        """From (base, extra, lower, upper, force, x), move x; with `accuracy=None`, do not.

        Returns the entries that moved or want to, with their neighbours, and the squared norm of
        the force on the entries that wanted to move at first.
        """
        self._pointers[3:9] = [array.__array_interface__["data"][0] for array in arrays]
        sweeps, accuracy = (0, 0.0) if accuracy is None else (SWEEPS, accuracy or ACCURACY)
        count = self._function(len(arrays[0]), sweeps, accuracy, self._noise, self._pointers)
        return self._work[3][:count], self._work[2][0]
