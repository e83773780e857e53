/* CHOLMOD's supernodal factorisation, kept as P'LDL'P with L in single precision.

   A supernode is a dense block of L: some columns, and the rows that they share. Its columns are
   packed in pairs, four rows at a time, in the order in which a solve reads them. */
#include <cholmod.h>
#include <stdint.h>
#include <stdlib.h>

typedef double Four __attribute__((vector_size(32), aligned(8), may_alias));
typedef struct {
  float a[4], b[4];
} Tile;
#define AT(p) (*(Four *)(p))
#define WIDE(a) ((Four){(a)[0], (a)[1], (a)[2], (a)[3]})
#define SUM(v) ((v[0] + v[2]) + (v[1] + v[3]))

typedef struct {
  cholmod_common common;
  cholmod_factor *factor;
  Tile *tiles;
  /* 1/D; for the first column of a pair, its entry in the row of the second; work space. */
  double *inverse, *beside, *y, *w;
} Cholesky;

void create(Cholesky **made) {
  Cholesky *c = *made = calloc(1, sizeof(Cholesky));
  cholmod_l_start(&c->common);
  c->common.supernodal = CHOLMOD_SUPERNODAL, c->common.print = 0;
}

void destroy(Cholesky *c) {
  cholmod_l_free_factor(&c->factor, &c->common);
  cholmod_l_finish(&c->common);
  free(c->tiles), free(c->inverse), free(c);
}

#define SUPERNODE(k) \
  const int64_t *starts = f->pi, *rows = (int64_t *)f->s + starts[k]; \
  const long first = ((int64_t *)f->super)[k], width = ((int64_t *)f->super)[k + 1] - first; \
  const long height = starts[k + 1] - starts[k];
/* The tiles below the columns j and j + 1. A last column has zeros for a partner. */
#define TOP(j) ((j + (j + 1 < width ? 2 : 1)) & ~3L)
#define TILES(j) for (long i = TOP(j); i < height; i += 4)

static int reserve(Cholesky *c) {
  const cholmod_factor *f = c->factor;
  size_t count = 1;
  for (size_t k = 0; k < f->nsuper; k++) {
    SUPERNODE(k)
    for (long j = 0; j < width; j += 2) TILES(j) count++;
  }
  c->tiles = malloc(count * sizeof(Tile));
  if (!c->tiles || !(c->inverse = calloc(4 * f->n + 4, sizeof(double)))) return 0;
  c->beside = c->inverse + f->n, c->y = c->beside + f->n, c->w = c->y + f->n;
  return 1;
}

static void pack(Cholesky *c) {
  const cholmod_factor *f = c->factor;
  Tile *tile = c->tiles;
  for (size_t k = 0; k < f->nsuper; k++) {
    SUPERNODE(k)
    for (long j = 0; j < width; j += 2) {
      const int is_pair = j + 1 < width;
      const double *a = (double *)f->x + ((int64_t *)f->px)[k] + j * height;
      const double *b = a + is_pair * height, s = 1 / a[j], t = is_pair ? 1 / b[j + 1] : 0;
      c->inverse[first + j] = s * s, c->beside[first + j] = is_pair ? a[j + 1] * s : 0;
      if (is_pair) c->inverse[first + j + 1] = t * t;
      TILES(j) {
        for (long l = 0; l < 4; l++) {
          const int is_in = i + l > j + is_pair && i + l < height;
          tile->a[l] = is_in ? a[i + l] * s : 0, tile->b[l] = is_in ? b[i + l] * t : 0;
        }
        tile++;
      }
    }
  }
}

/* The pattern must be that of the first call. `status` is CHOLMOD's. */
void factorise(Cholesky *c, long n, int64_t *starts, int64_t *columns, double *values,
               long *status) {
  cholmod_sparse a = {.nrow = n, .ncol = n, .nzmax = starts[n], .p = starts, .i = columns,
                      .x = values, .stype = -1, .itype = CHOLMOD_LONG, .xtype = CHOLMOD_REAL,
                      .dtype = CHOLMOD_DOUBLE, .sorted = 1, .packed = 1};
  if (!c->factor) c->factor = cholmod_l_analyze(&a, &c->common);
  if (c->factor) cholmod_l_factorize(&a, c->factor, &c->common);
  if ((*status = c->common.status) != CHOLMOD_OK) return;
  if (c->inverse || reserve(c)) pack(c);
  else *status = CHOLMOD_OUT_OF_MEMORY;
}

#define GATHER \
  for (long i = 0; i < height; i++) w[i] = y[rows[i]]; \
  AT(w + height) = (Four){0};

void solve(const Cholesky *c, const double *b, double *x) {
  const cholmod_factor *f = c->factor;
  const int64_t *order = f->Perm;
  const long n = f->n, count = f->nsuper;
  const Tile *tile = c->tiles;
  double *restrict y = c->y, *restrict w = c->w;
  for (long i = 0; i < n; i++) y[i] = b[order[i]];
  for (long k = 0; k < count; k++) {
    SUPERNODE(k)
    GATHER
    for (long j = 0; j < width; j += 2) {
      const double s = w[j], t = w[j + 1] -= c->beside[first + j] * s;
      TILES(j) AT(w + i) -= WIDE(tile->a) * s + WIDE(tile->b) * t, tile++;
    }
    for (long i = 0; i < height; i++) y[rows[i]] = w[i];
  }
  for (long i = 0; i < n; i++) y[i] *= c->inverse[i];
  for (long k = count; k--;) {
    SUPERNODE(k)
    GATHER
    for (long j = (width - 1) & ~1L; j >= 0; j -= 2) {
      Four s = {0}, t = {0};
      for (long i = (height - 1) & ~3L; i >= TOP(j); i -= 4)
        tile--, s += WIDE(tile->a) * AT(w + i), t += WIDE(tile->b) * AT(w + i);
      w[j + 1] -= SUM(t);
      w[j] -= SUM(s) + c->beside[first + j] * w[j + 1];
    }
    for (long j = 0; j < width; j++) y[first + j] = w[j];
  }
  for (long i = 0; i < n; i++) x[order[i]] = y[i];
}
