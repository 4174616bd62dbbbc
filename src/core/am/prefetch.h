/*
 * prefetch.h
 *	  Fetching the table rows of a plain index scan ahead of the executor.
 */
#ifndef MVBT_CORE_AM_PREFETCH_H
#define MVBT_CORE_AM_PREFETCH_H

#include "nodes/pathnodes.h"
#include "storage/buf.h"
#include "storage/itemptr.h"
#include "utils/relcache.h"

/* How many rows ahead a row's page is fetched, and its tuple */
#define PREFETCH_DISTANCE 8
#define PREFETCH_TUPLE_DISTANCE 4

typedef struct Prefetch
{
	int next_page; /* positions in the batch */
	int next_tuple;
	Buffer buffers[PREFETCH_DISTANCE];
} Prefetch;

extern void prefetch_buffer(Buffer buffer);
extern void prefetch_rows(Prefetch *state, Relation heap,
						  const ItemPointerData *tids, int ntids, int current);
extern Cost scattered_rows_cost(const IndexPath *path, double rows,
								double loop_count);

#endif /* MVBT_CORE_AM_PREFETCH_H */
