/* What the generated loops are written in. A value V holds one number for each of LANES cells, and
   a mask M one truth value. Eight lanes are for a body that IS_LONG, where the processor has them.

   The loops are bound by their instruction count, much of which is indexing. So the cells' node
   numbers i0, i1, ... are read once for all fields, and neighbouring components move in pairs. */
#include <math.h>
#include <stdint.h>

#if defined(IS_LONG) && defined(__AVX512DQ__) && !defined(__clang__)
#define LANES 8
#define ALL(f, ...) f(0, __VA_ARGS__) f(1, __VA_ARGS__) f(2, __VA_ARGS__) f(3, __VA_ARGS__) \
  f(4, __VA_ARGS__) f(5, __VA_ARGS__) f(6, __VA_ARGS__) f(7, __VA_ARGS__)
#define TOTAL(a) (((a[0] + a[1]) + (a[2] + a[3])) + ((a[4] + a[5]) + (a[6] + a[7])))
#else
#define LANES 4
#define ALL(f, ...) f(0, __VA_ARGS__) f(1, __VA_ARGS__) f(2, __VA_ARGS__) f(3, __VA_ARGS__)
#define TOTAL(a) ((a[0] + a[1]) + (a[2] + a[3]))
#endif

typedef double V __attribute__((vector_size(8 * LANES)));
typedef int64_t Bits __attribute__((vector_size(8 * LANES)));
typedef double H __attribute__((vector_size(16), aligned(8), may_alias));
typedef int64_t I __attribute__((may_alias));

#define SAME(l, x) x,
#define APPLY(l, f, a) f(a[l]),
#define APPLY2(l, f, a, b) f(a[l], b[l]),
#define B(x) ((V){ALL(SAME, x)})
#define EACH(f, a) ((V){ALL(APPLY, f, a)})
#define EACH2(f, a, b) ((V){ALL(APPLY2, f, a, b)})
#define ABS(a) ((V)((Bits)a & INT64_MAX))

/* The cells of a chunk are sorted into two lists, and those are taken in batches of groups. */
#define CHUNK 512
#define BATCH 8
#define CHUNKS for (long first = 0; first < count; first += CHUNK)
#define EACH_CELL \
  for (long k = 0, c; k < size && (c = cells ? cells[first + k] : first + k, 1); k++)
#define SORT(test) long lists[2][CHUNK + LANES], n0 = 0, n1 = 0; char is_full[CHUNK]; \
  const long size = count - first < CHUNK ? count - first : CHUNK; \
  EACH_CELL is_full[k] = (test) != 0; \
  EACH_CELL { lists[0][n0] = lists[1][n1] = c; n1 += is_full[k]; n0 = k + 1 - n1; } \
  for (int k = 1; k < LANES; k++) \
    lists[0][n0 + k - 1] = lists[0][0], lists[1][n1 + k - 1] = lists[1][0];
#define BATCHES(k) for (long left = n##k; left > 0; left -= LANES*BATCH)
#define GROUPS for (long g = 0; g < BATCH && LANES*g < left; g++)
#define CELLS(k) const long *at = lists[k] + n##k - left + LANES*g;

#define ROW(l, m, w) const Index *r##l = m + at[l]*w;
#define NODE(l, n) const long i##l = r##l[n];
#define ENTRY(l, p, s) (p)[i##l*s],
#define ADD_ENTRY(l, p, s, a) (p)[i##l*s] += a[l];
#define PAIR(p, i) (*(H *)(p + i))
#define ROWS(m, w) ALL(ROW, m, w)
#define AT(n) ALL(NODE, n)
#define GET(p, s, x) x = (V){ALL(ENTRY, p, s)};
#define ADD(p, s, x) { const V a = KEEP(x); ALL(ADD_ENTRY, p, s, a) }
#define JOIN(a, b) __builtin_ia32_vinsertf128_pd256(__builtin_ia32_pd256_pd(a), b, 1)

#if LANES == 8
typedef unsigned char M;
enum { LT = 17, LE = 18, GT = 30, GE = 29, EQ = 0, NE = 4, AS_ROUNDED = 4 };
#define COMPARE(a, op, name, b) __builtin_ia32_cmppd512_mask(a, b, name, -1, AS_ROUNDED)
#define VALID const M valid = left - 8*g < 8 ? (1 << (left - 8*g)) - 1 : 255;
#define KEEP(x) SELECT(valid, x, B(0.0))
#define SQRT(a) __builtin_ia32_sqrtpd512_mask(a, a, -1, AS_ROUNDED)
#define FMA(a, b, c) __builtin_ia32_vfmaddpd512_mask(a, b, c, -1, AS_ROUNDED)
#define SELECT(m, a, b) __builtin_ia32_blendmpd_512_mask(b, a, m)
#define JOIN4(p, i, j, k, l) __builtin_ia32_insertf64x4_mask( \
  __builtin_ia32_pd512_256pd(JOIN(PAIR(p, i), PAIR(p, j))), JOIN(PAIR(p, k), PAIR(p, l)), 1, B(0.0), -1)
#define LOW(a, b) __builtin_ia32_unpcklpd512_mask(a, b, a, -1)
#define HIGH(a, b) __builtin_ia32_unpckhpd512_mask(a, b, a, -1)
#define PART(a, k) __builtin_ia32_extractf64x2_512_mask(a, k, (H){0}, -1)
#define GET2(p, s, x, y) { \
  const V a = JOIN4(p, i0*s, i2*s, i4*s, i6*s), b = JOIN4(p, i1*s, i3*s, i5*s, i7*s); \
  x = LOW(a, b); y = HIGH(a, b); }
#define ADD2(p, s, x, y) { const V c = KEEP(x), d = KEEP(y), a = LOW(c, d), b = HIGH(c, d); \
  PAIR(p, i0*s) += PART(a, 0); PAIR(p, i1*s) += PART(b, 0); \
  PAIR(p, i2*s) += PART(a, 1); PAIR(p, i3*s) += PART(b, 1); \
  PAIR(p, i4*s) += PART(a, 2); PAIR(p, i5*s) += PART(b, 2); \
  PAIR(p, i6*s) += PART(a, 3); PAIR(p, i7*s) += PART(b, 3); }
#else
typedef Bits M;
#define COMPARE(a, op, name, b) ((M)(a op b))
#define VALID const M valid = (M)((M){0, 1, 2, 3} < left - 4*g);
#define KEEP(x) ((V)(valid & (M)x))
#if defined(__FMA__) && !defined(__clang__)
#define FMA(a, b, c) __builtin_ia32_vfmaddpd256(a, b, c)
#else
#define FMA(a, b, c) (a*b + c)
#endif
#if defined(__AVX__) && !defined(__clang__)
#define SQRT(a) __builtin_ia32_sqrtpd256(a)
#define SELECT(m, a, b) __builtin_ia32_blendvpd256(b, a, (V)(m))
#define GET2(p, s, x, y) { \
  const V a = JOIN(PAIR(p, i0*s), PAIR(p, i2*s)), b = JOIN(PAIR(p, i1*s), PAIR(p, i3*s)); \
  x = __builtin_ia32_unpcklpd256(a, b); y = __builtin_ia32_unpckhpd256(a, b); }
#define ADD2(p, s, x, y) { const V c = KEEP(x), d = KEEP(y); \
  const V a = __builtin_ia32_unpcklpd256(c, d), b = __builtin_ia32_unpckhpd256(c, d); \
  PAIR(p, i0*s) += __builtin_ia32_pd_pd256(a); PAIR(p, i1*s) += __builtin_ia32_pd_pd256(b); \
  PAIR(p, i2*s) += __builtin_ia32_vextractf128_pd256(a, 1); \
  PAIR(p, i3*s) += __builtin_ia32_vextractf128_pd256(b, 1); }
#else
#define SQRT(a) EACH(sqrt, a)
#define SELECT(m, a, b) ((V)(((m) & (M)(a)) | (~(m) & (M)(b))))
#define GET2(p, s, x, y) GET(p, s, x) GET(p + 1, s, y)
#define ADD2(p, s, x, y) ADD(p, s, x) ADD(p + 1, s, y)
#endif
#endif
