/*
 * merge.h
 *	  The external merge behind flatsort.c and events.c.
 *
 * A sort that outgrows its memory hands over each sorted batch as a run, and in
 * the end reads all their records back in one order.  The merge knows records
 * only through a RecordFormat.
 */
#ifndef MVBT_CORE_SORT_MERGE_H
#define MVBT_CORE_SORT_MERGE_H

#include "lib/binaryheap.h"

#include "core/row/row.h"

/* Each function is given the sort that was passed to tape_merge_begin. */
typedef struct RecordFormat
{
	/* The next record of the batch that is being added, or NULL */
	const void *(*next_in_batch)(void *sort);

	/*
	 * Append a record to a chunk.  Unless the chunk is empty, it may leave out
	 * what it shares with the record before.
	 */
	void (*write)(void *sort, const void *record, StringInfo chunk);

	/*
	 * Read a record over the one before it in its run.  It may point into the
	 * chunk.
	 */
	void (*read)(void *sort, Reader *chunk, void *record);

	/*
	 * Given two pointers to records, is positive if the first comes first: a
	 * binaryheap has its greatest on top.
	 */
	binaryheap_comparator precedes;

	/* May the result be read more than once? */
	bool rewinds;
} RecordFormat;

typedef struct TapeMerge TapeMerge;

extern TapeMerge *tape_merge_begin(const RecordFormat *format, Size record_size,
								   void *sort);
extern void tape_merge_add_run(TapeMerge *merge);
extern void tape_merge_finish(TapeMerge *merge, Size budget);
extern void tape_merge_rewind(TapeMerge *merge);
extern const void *tape_merge_next(TapeMerge *merge);
extern void tape_merge_end(TapeMerge *merge);

#endif /* MVBT_CORE_SORT_MERGE_H */
