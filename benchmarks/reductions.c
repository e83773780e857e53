/* Preloaded, this counts the calls of the MPI library that all ranks must join. */
#include <mpi.h>

long reductions;

#define COUNT(name, parameters, ...)                                                               \
  int MPI_##name parameters {                                                                      \
    int size;                                                                                      \
    PMPI_Comm_size(comm, &size);                                                                   \
    reductions += size > 1;                                                                        \
    return PMPI_##name(__VA_ARGS__);                                                               \
  }
#define REDUCTION const void *a, void *b, int n, MPI_Datatype t, MPI_Op op
#define EXCHANGE const void *a, int n, MPI_Datatype s, void *b, int m, MPI_Datatype t

COUNT(Allreduce, (REDUCTION, MPI_Comm comm), a, b, n, t, op, comm)
COUNT(Iallreduce, (REDUCTION, MPI_Comm comm, MPI_Request *r), a, b, n, t, op, comm, r)
COUNT(Reduce, (REDUCTION, int root, MPI_Comm comm), a, b, n, t, op, root, comm)
COUNT(Scan, (REDUCTION, MPI_Comm comm), a, b, n, t, op, comm)
COUNT(Exscan, (REDUCTION, MPI_Comm comm), a, b, n, t, op, comm)
COUNT(Allgather, (EXCHANGE, MPI_Comm comm), a, n, s, b, m, t, comm)
COUNT(Alltoall, (EXCHANGE, MPI_Comm comm), a, n, s, b, m, t, comm)
COUNT(Gather, (EXCHANGE, int root, MPI_Comm comm), a, n, s, b, m, t, root, comm)
COUNT(Allgatherv, (const void *a, int n, MPI_Datatype s, void *b, const int *m, const int *at,
                   MPI_Datatype t, MPI_Comm comm), a, n, s, b, m, at, t, comm)
COUNT(Bcast, (void *a, int n, MPI_Datatype t, int root, MPI_Comm comm), a, n, t, root, comm)
COUNT(Barrier, (MPI_Comm comm), comm)
COUNT(Ibarrier, (MPI_Comm comm, MPI_Request *r), comm, r)
