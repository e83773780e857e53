/* Runs the programs of bytecode.py, which puts lanes.h, the names of the instructions and the macro
   OPERATIONS before this. It takes the cells and adds their results in the order of a compiled loop. */
typedef union { V v; M m; } Register[BATCH];
typedef struct { int32_t code, to, a, b, c; } Instruction;
typedef struct { int32_t data, table, width, column, size, component; } Place;
/* The body's instructions, and the places to which it adds its first registers. */
typedef struct { int32_t first, last, first_place, last_place; } Body;
typedef struct { Body bodies[2]; int32_t sorts, zeros; } Layout;

#define FOR_GROUPS for (long g = 0; g < groups; g++)
#define ARRAY(place) ((double *)arguments[place.data] + place.component)
#define TABLE(place) ((const Index *)arguments[place.table])

static char is_full_cell(long c, const Layout *layout, const Place *places, void **arguments) {
  int64_t bits = !layout->sorts;
  for (const Place *p = places; p < places + layout->zeros; p++)
    bits |= ((I *)ARRAY((*p)))[(long)TABLE((*p))[c*p->width + p->column]*p->size];
  return bits != 0;
}

void interpret(long count, const Index *cells, void **arguments, const Layout *layout,
               const Instruction *program, const Place *places, const double *numbers,
               Register *r, V *sums) {
  CHUNKS {
    SORT(is_full_cell(c, layout, places, arguments))
    for (int which = 0; which < 2; which++) {
      const Body body = layout->bodies[which];
      const long n = which ? n1 : n0;
      for (long left = n; left > 0; left -= LANES*BATCH) {
        const long groups = left < LANES*BATCH ? (left + LANES - 1)/LANES : BATCH;
        const long *batch = lists[which] + n - left;
        int j = 0; /* the pass of a rolled loop */
        for (int k = body.first; k < body.last; k++) {
          const Instruction i = program[k];
          switch (i.code) {
          case LITERAL: FOR_GROUPS r[i.to][g].v = B(numbers[i.a + j*i.b]); break;
          case UNIFORM: FOR_GROUPS r[i.to][g].v = B(((double *)arguments[i.a])[i.b]); break;
          case STORE: FOR_GROUPS r[i.to + j*i.b][g].v = r[i.a][g].v; break;
          case REPEAT: if (++j < i.a) k -= i.b + 1; else j = 0; break;
          case LOAD: {
            const Place place = places[i.a];
            FOR_GROUPS {
              const long *at = batch + LANES*g;
              ROWS(TABLE(place), place.width) AT(place.column)
              GET(ARRAY(place), place.size, r[i.to][g].v)
            }
            break;
          }
          OPERATIONS
          }
        }
        FOR_GROUPS {
          const long *at = batch + LANES*g;
          VALID
          for (int k = body.first_place; k < body.last_place; k++) {
            const Place place = places[k];
            const V value = r[k - body.first_place][g].v;
            if (place.table < 0) { sums[place.data] += KEEP(value); continue; }
            ROWS(TABLE(place), place.width) AT(place.column)
            ADD(ARRAY(place), place.size, value)
          }
        }
      }
    }
  }
  for (int k = layout->bodies[1].first_place; k < layout->bodies[1].last_place; k++)
    if (places[k].table < 0) {
      V *sum = sums + places[k].data;
      *ARRAY(places[k]) += TOTAL((*sum));
      *sum = B(0.0);
    }
}
