/* A sparse matrix of SIZE by SIZE blocks in single precision. Python defines SIZE and Index. */
#include <string.h>

enum { BLOCK = SIZE * SIZE };
typedef double Four __attribute__((vector_size(32), aligned(8), may_alias));
#define WIDE(a) ((Four){(a)[0], (a)[1], (a)[2], (a)[3]})

/* Zero some rows of the `values` that cell loops add to. */
void clear(long count, const Index *rows, const Index *starts, double *values) {
  for (long k = 0; k < count; k++) {
    const long first = starts[rows[k]], last = starts[rows[k] + 1];
    memset(values + BLOCK * first, 0, BLOCK * (last - first) * sizeof(double));
  }
}

/* Those rows of the matrix and of its diagonal become `rest` + `values`. */
void take(long count, const Index *rows, const Index *starts, const Index *columns,
          const float *rest, const double *values, float *restrict entries, double *diagonal) {
  for (long k = 0; k < count; k++)
    for (long i = rows[k], a = starts[i]; a < starts[i + 1]; a++) {
      for (long e = BLOCK * a; e < BLOCK * (a + 1); e++) entries[e] = rest[e] + values[e];
      if (columns[a] == i)
        for (long c = 0; c < SIZE; c++) diagonal[SIZE * i + c] = entries[BLOCK * a + (SIZE + 1) * c];
    }
}

#if SIZE == 2
typedef double Two __attribute__((vector_size(16), aligned(8), may_alias));
#if defined(__AVX__) && !defined(__clang__)
#define TWICE(v) __builtin_ia32_vbroadcastf128_pd256((const void *)(v))
#else
#define TWICE(v) ((Four){(v)[0], (v)[1], (v)[0], (v)[1]})
#endif
#define TERM(a) (WIDE(entries + 4 * (a)) * TWICE(x + 2 * (long)columns[a]))

/* y = A x, and x·y. */
void multiply(long count, const Index *starts, const Index *columns, const float *entries,
              const double *x, double *restrict y, double *product) {
  Two sum = {0};
  for (long i = 0; i < count; i++) {
    long a = starts[i], end = starts[i + 1];
    Four s = {0};
    if (end - a >= 6) /* as nearly all rows have */
      s = TERM(a) + TERM(a + 1) + TERM(a + 2) + (TERM(a + 3) + TERM(a + 4) + TERM(a + 5)), a += 6;
    for (; a < end; a++) s += TERM(a);
    sum += (((Two *)y)[i] = (Two){s[0] + s[1], s[2] + s[3]}) * ((Two *)x)[i];
  }
  *product = sum[0] + sum[1];
}
#else
/* The same in a solid. It reads, and ignores, one number beyond `entries` and `x`. */
void multiply(long count, const Index *starts, const Index *columns, const float *entries,
              const double *x, double *restrict y, double *product) {
  double sum = 0;
  for (long i = 0; i < count; i++, y += 3) {
    Four s = {0}, t = {0}, u = {0};
    for (long a = starts[i]; a < starts[i + 1]; a++) {
      const Four v = *(Four *)(x + 3 * (long)columns[a]);
      const float *block = entries + 9 * a;
      s += WIDE(block) * v, t += WIDE(block + 3) * v, u += WIDE(block + 6) * v;
    }
    y[0] = s[0] + s[1] + s[2], y[1] = t[0] + t[1] + t[2], y[2] = u[0] + u[1] + u[2];
    sum += x[3 * i] * y[0] + x[3 * i + 1] * y[1] + x[3 * i + 2] * y[2];
  }
  *product = sum;
}
#endif
