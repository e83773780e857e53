/* Minimises f·e + ½ e·A e over the increments e that keep x + e within its bounds, where A is a
   symmetric matrix plus the diagonal `extra`. It visits only the entries that move and their
   neighbours. Projected sweeps find the free entries, and conjugate gradients solve on them.

   Columns from n on are ghosts. `exchange` fills those of `shared`, and `total` adds up `sums` over
   the ranks; both are NULL on one rank. While no entry that moves has a ghost for a neighbour, the
   ranks' problems are independent, and each is solved alone. Python defines Index. */
#include <math.h>
#include <string.h>

enum { SLICE = 4, ROUNDS = 12, MOST_ITERATIONS = 500 };
typedef double Slice __attribute__((vector_size(8 * SLICE), aligned(8), may_alias));
#define GATHER(v, c) ((Slice){(v)[(c)[0]], (v)[(c)[1]], (v)[(c)[2]], (v)[(c)[3]]})

/* Sweeps, the degree of the polynomial preconditioner, and the share of the squared residual that
   the first solve leaves. Ranks that share a problem do more work for the sake of fewer reductions. */
typedef struct {
  long sweeps, degree;
  double forcing;
} Effort;
static const Effort ALONE = {2, 1, 1e-4}, SHARED = {30, 20, 0};

/* What is added up in `sums`. */
enum { LEFT, MOVED, SIZE, BOUND, CROSSING, FAILED, ITERATIONS, SUMS };

typedef struct {
  long n, ghosts, border_count;
  double noise, tolerance, reduction;
  /* Rows lack the diagonal. Zeros at their start pad them to a multiple of two slices, and their
     ghosts come last. `reach` is the sum of their absolute values; those of the `border` have
     ghosts. The first entry of all is a zero too. */
  const Index *starts, *lengths, *columns, *border;
  const double *values, *reach, *base, *extra, *lower, *upper, *force, *x;
  double *result, *e, *shared, *sums, *work, *packed_values;
  Index *list, *free, *place, *packed_columns, *widths;
  unsigned char *seen, *flags;
  void (*exchange)(void), (*total)(void);
  long count, iterations, is_shared;
  double square;
} Problem;

static inline int has_ghosts(const Problem *p, long i) {
  return p->lengths[i] && p->columns[p->starts[i + 1] - 1] >= p->n;
}

static inline double residual(const Problem *p, long i) {
  Slice sum = {0};
  for (long a = p->starts[i]; a < p->starts[i + 1]; a += 2 * SLICE)
    sum += *(Slice *)(p->values + a) * GATHER(p->e, p->columns + a) +
           *(Slice *)(p->values + a + SLICE) * GATHER(p->e, p->columns + a + SLICE);
  return p->force[i] + (p->base[i] + p->extra[i]) * p->e[i] + (sum[0] + sum[2]) + (sum[1] + sum[3]);
}

static inline void move(const Problem *p, long i, double by) {
  p->result[i] = fmin(fmax(p->result[i] + by, p->lower[i]), p->upper[i]);
  p->e[i] = p->result[i] - p->x[i];
}

/* Lists the entries that have been `seen`. */
static void relist(Problem *p) {
  long count = 0;
  for (long first = 0; first < p->n; first += 64) {
    uint64_t bits = 0, word;
    for (int k = 0; k < 8; k++) {
      memcpy(&word, p->seen + first + 8 * k, 8);
      bits |= (word * 0x0102040810204080) >> 56 << 8 * k;
    }
    if (p->n - first < 64) bits &= ((uint64_t)1 << (p->n - first)) - 1;
    for (; bits; bits &= bits - 1) p->list[count++] = first + __builtin_ctzll(bits);
  }
  p->count = count;
}

static void share_moves(Problem *p) {
  if (p->exchange) {
    for (long k = 0; k < p->border_count; k++) p->shared[p->border[k]] = p->e[p->border[k]];
    p->exchange();
    memcpy(p->e + p->n, p->shared + p->n, p->ghosts * sizeof(double));
    for (long k = 0; k < p->border_count; k++)
      for (long i = p->border[k], a = p->starts[i + 1] - p->lengths[i]; a < p->starts[i + 1]; a++)
        p->seen[i] |= p->e[p->columns[a]] != 0;
  }
  relist(p);
}

static void sweep(const Problem *p) {
  for (long k = 0; k < p->count; k++) {
    const long i = p->list[k], end = p->starts[i + 1];
    const double diagonal = p->base[i] + p->extra[i];
    if (!(diagonal > 0)) continue;
    /* Young's factor for a body that is everywhere like this node. Ghosts lag, and allow none. */
    const double share = has_ghosts(p, i) ? 0 : fmin(p->base[i] / diagonal, 0.97);
    move(p, i, -2 / (1 + sqrt(1 - share * share)) / diagonal * residual(p, i));
    if (p->e[i] != 0)
      for (long a = p->starts[i]; a < end; a++) p->seen[p->columns[a]] = 1;
  }
}

/* The free entries' equations, scaled to a unit diagonal, in slices of equally long rows. A vector
   has `size` entries and then the ghosts. Before it is a zero for all that is not free, from which
   a column's `place` counts. */
typedef struct {
  const Problem *p;
  long count, size, is_shared;
  double *scale;
} Free;

static void share(const Free *f, double *v) {
  const Problem *p = f->p;
  if (!f->is_shared) return;
  for (long k = 0; k < p->border_count; k++)
    p->shared[p->border[k]] = v[p->place[p->border[k]] - 1];
  p->exchange();
  memcpy(v + f->size, p->shared + p->n, p->ghosts * sizeof(double));
}

/* Also marks the free entries' neighbours as seen. */
static void pack(const Free *f) {
  const Problem p = *f->p;
  Index *restrict columns = p.packed_columns;
  double *restrict values = p.packed_values;
  for (long s = 0; s < f->size; s += SLICE) {
    long ends[SLICE] = {0}, lengths[SLICE] = {0}, width = 0;
    for (long l = 0; l < SLICE && s + l < f->count; l++) {
      ends[l] = p.starts[p.free[s + l] + 1], lengths[l] = p.lengths[p.free[s + l]];
      width = lengths[l] > width ? lengths[l] : width;
    }
    for (long w = 0; w < width; w++, columns += SLICE, values += SLICE) {
      long at[SLICE];
      for (long l = 0; l < SLICE; l++) {
        at[l] = (ends[l] - 1 - w) & -(long)(w < lengths[l]);
        columns[l] = p.place[p.columns[at[l]]], p.seen[p.columns[at[l]]] = 1;
      }
      const Slice scales = *(Slice *)(f->scale + s) * GATHER(f->scale - 1, columns);
      *(Slice *)values = scales * GATHER(p.values, at);
    }
    p.widths[s / SLICE] = width;
  }
}

static void multiply(const Free *f, double *restrict v, double *restrict out) {
  const Index *restrict c = f->p->packed_columns, *restrict widths = f->p->widths;
  const Slice *restrict values = (const Slice *)f->p->packed_values;
  share(f, v);
  for (long s = 0, size = f->size; s < size; s += SLICE) {
    Slice sum = *(Slice *)(v + s);
    for (long w = *widths++; w > 0; w--, c += SLICE) sum += *values++ * GATHER(v - 1, c);
    *(Slice *)(out + s) = sum;
  }
}

/* z ≈ A⁻¹r by Chebyshev's polynomial, which is positive up to `bound` and takes no reduction. */
static void precondition(const Free *f, double bound, const double *restrict r, double *restrict z,
                         double *restrict step, double *restrict work) {
  const long degree = SHARED.degree;
  const double low = bound * fmax(0.005, 1.0 / (degree * degree));
  const double centre = (bound + low) / 2, radius = (bound - low) / 2;
  double rho = radius / centre;
  for (long k = 0; k < f->size; k++) z[k] = step[k] = r[k] / centre;
  for (long pass = 1; pass < degree; pass++) {
    const double next = 1 / (2 * centre / radius - rho), keep = next * rho, add = 2 * next / radius;
    multiply(f, z, work);
    for (long k = 0; k < f->size; k++) z[k] += step[k] = keep * step[k] + add * (r[k] - work[k]);
    rho = next;
  }
}

/* Conjugate gradients with one reduction in each iteration (Chronopoulos and Gear), until the
   squared residual has fallen by `fall`. Returns the iterations, or -1 if the matrix is not
   positive definite. */
static long solve(const Free *f, double bound, double fall, double *r, double *y, double *v[4]) {
  const Problem *p = f->p;
  double *z = f->is_shared ? v[0] : r, *restrict w = v[1], *restrict d = v[2], *restrict q = v[3];
  double *step = v[3] + (v[3] - v[2]), goal = 0, alpha = 1, before = 1, last = 0;
  long iteration = 0;
  while (iteration < MOST_ITERATIONS) {
    if (z != r) precondition(f, bound, r, z, step, w);
    multiply(f, z, w);
    double rz = 0, wz = 0, rr = 0;
    for (long k = 0; k < f->size; k++) rz += r[k] * z[k], wz += w[k] * z[k], rr += r[k] * r[k];
    if (f->is_shared) {
      p->sums[0] = rz, p->sums[1] = wz, p->sums[2] = rr;
      p->total();
      rz = p->sums[0], wz = p->sums[1], rr = p->sums[2];
    }
    if (!iteration) goal = fall * rr;
    if (rr <= goal) break;
    const double beta = iteration ? rz / before : 0, curvature = wz - beta * rz / alpha;
    if (!(curvature > 0 && rz > 0)) return -1;
    alpha = rz / curvature, before = rz, iteration++;
    for (long k = 0; k < f->size; k++) d[k] = z[k] + beta * d[k], q[k] = w[k] + beta * q[k];
    for (long k = 0; k < f->size; k++) y[k] += alpha * d[k], r[k] -= alpha * q[k];
    if (10 * rr * rr < goal * last) break; /* at the last rate that was enough */
    last = rr;
  }
  return iteration;
}

/* One step of Newton's method on the free entries. Returns whether another is worth taking.
   `own` holds what `solve` last returned on this rank alone, until the others are told. */
static int improve(Problem *p, long *own) {
  const long room = p->n + p->ghosts + 4 * SLICE;
  double *r = p->work + SLICE + room, *y = r + room, *v[4];
  for (int k = 0; k < 4; k++) v[k] = y + (k + 1) * room;
  Free f = {p, 0, 0, 0, p->work + SLICE};
  double left = 0, moved = 0, size = 0, bound = 0, *sums = p->sums;
  const Problem q = *p;
  for (long k = 0; k < q.count; k++) {
    const long i = q.list[k];
    const double force = r[k] = residual(&q, i);
    const int above = q.result[i] > q.lower[i], below = q.result[i] < q.upper[i];
    const int is_free = (above | (force < 0)) & (below | (force > 0)) & (above | below);
    q.flags[k] = is_free & (q.base[i] + q.extra[i] > 0);
  }
  for (long k = 0; k < q.count; k++)
    q.free[f.count] = q.list[k], r[f.count] = r[k], f.count += q.flags[k];
  for (long k = 0; k < f.count; k++) {
    const Index i = p->free[k];
    const double diagonal = f.scale[k] = p->base[i] + p->extra[i];
    left += r[k] * r[k], size += diagonal * diagonal, moved += pow(diagonal * p->e[i], 2);
  }
  sums[FAILED] = *own < 0, sums[ITERATIONS] = *own < 0 ? 0 : *own, *own = 0;
  if (p->total) {
    sums[LEFT] = left, sums[MOVED] = moved, sums[SIZE] = size, sums[CROSSING] = 0;
    for (long k = 0; k < f.count; k++) {
      bound = fmax(bound, p->reach[p->free[k]] / f.scale[k]);
      sums[CROSSING] += has_ghosts(p, p->free[k]);
    }
    sums[BOUND] = f.count ? pow(1 + bound, 100) : 0; /* so that a sum serves as a maximum */
    p->total();
    left = sums[LEFT], moved = sums[MOVED], size = sums[SIZE], bound = pow(sums[BOUND], 0.01);
    f.is_shared = sums[CROSSING] > 0;
  }
  p->iterations += sums[ITERATIONS];
  if (sums[FAILED]) return 0;
  const double exact = p->tolerance * p->tolerance * fmax(p->square, moved);
  const double rough = p->reduction * p->reduction * p->square;
  const double goal = 0.5 * fmax(fmax(exact, rough), p->noise * p->noise * size);
  if (!(left > goal)) return 0;

  f.size = (f.count + SLICE - 1) / SLICE * SLICE;
  for (long k = 0; k < f.count; k++) f.scale[k] = 1 / sqrt(f.scale[k]), r[k] *= -f.scale[k];
  for (long k = 0; k < f.count; k++) p->place[p->free[k]] = k + 1;
  for (long k = f.count; k < f.size; k++) f.scale[k] = r[k] = 0;
  for (long k = 0; k < p->ghosts; k++) p->place[p->n + k] = f.size + k + 1;
  for (int k = 0; k < 5; k++) memset(y + k * room, 0, f.size * sizeof(double));
  share(&f, f.scale);
  pack(&f);
  /* While the free entries may still change, a rough solve is enough. */
  const Effort effort = f.is_shared ? SHARED : ALONE;
  const double fall = fmax(0.1 * goal / left, fmin(effort.forcing, left / p->square));
  const long iterations = solve(&f, bound, fall, r, y, v);
  for (long k = 0; k < f.count; k++) {
    p->place[p->free[k]] = 0;
    if (iterations >= 0) move(p, p->free[k], f.scale[k] * y[k]);
  }
  share_moves(p);
  if (!f.is_shared) *own = iterations;
  else if (iterations < 0) return 0;
  else p->iterations += iterations * effort.degree;
  return 1;
}

/* Lists the entries that want to move, and finds the squared norm of the force on them. */
void survey(Problem *p) {
  const double *restrict force = p->force, *restrict x = p->x, *restrict base = p->base;
  const double *restrict lower = p->lower, *restrict upper = p->upper, *restrict extra = p->extra;
  const long n = p->n;
  const double noise = p->noise;
  unsigned char *restrict seen = p->seen;
  for (long i = 0; i < n; i++) {
    const double small = noise * fabs(base[i] + extra[i]);
    seen[i] = ((force[i] < -small) & (x[i] < upper[i])) | ((force[i] > small) & (x[i] > lower[i]));
  }
  relist(p);
  double *sums = memset(p->sums, 0, SUMS * sizeof(double));
  for (long k = 0; k < p->count; k++) sums[LEFT] += force[p->list[k]] * force[p->list[k]];
  if (p->total) {
    for (long k = 0; k < p->border_count; k++) sums[CROSSING] += seen[p->border[k]];
    p->total();
  }
  p->square = sums[LEFT], p->is_shared = sums[CROSSING] > 0;
}

/* Moves `result`, which must equal x, and lists the entries that this reaches. */
void predict(Problem *p) {
  p->iterations = 0;
  for (long k = 0; k < (p->is_shared ? SHARED : ALONE).sweeps; k++) {
    const Problem copy = *p;
    sweep(&copy);
    share_moves(p);
  }
  for (long round = 0, own = 0; round < ROUNDS && improve(p, &own); round++) {}
  for (long k = 0; k < p->count; k++) p->e[p->list[k]] = 0;
  memset(p->e + p->n, 0, p->ghosts * sizeof(double));
}
