/*
 * parallel.h
 *	  Parallel build: the leader and its workers, which are the participants.
 *
 * All participants run the same function.  Each scans part of the table, and
 * sends every row to the participant that owns its range of keys.  So each has
 * a range to sort, and nothing is merged: the leader puts the parts side by
 * side.  A serial build has one participant, and runs the same code.
 */
#ifndef MVBT_CORE_BUILD_PARALLEL_H
#define MVBT_CORE_BUILD_PARALLEL_H

#include "access/tableam.h"
#include "nodes/execnodes.h"
#include "storage/sharedfileset.h"
#include "storage/shm_toc.h"

#include "core/row/row.h"
#include "core/storage/storage.h"

#define BUILD_LEADER 0

typedef struct ParallelBuild
{
	Relation heap;
	Relation index;
	IndexInfo *info;
	int nparticipants;
	int participant;	   /* which of them we are */
	int kilobytes;		   /* our share of maintenance_work_mem */
	BlockNumber nblocks;   /* of the table, if there are workers */
	Extension extension;   /* for the Store that we write to */
	MemoryContext scratch; /* is reset after each row of the table */
	int64 nrows; /* that all have found, once parallel_build_scan returns */

	/* The rest is private. */
	struct ParallelBuildShared *shared;
	ParallelTableScanDesc scan;
	SharedFileSet *files;
	struct Exchange *exchange;
	int nuncounted;
} ParallelBuild;

/* What each participant runs, in a context that is deleted afterwards */
typedef void (*ParallelBuildWork)(ParallelBuild *parallel);

/* A worker's entry point.  The Makefile exports names that end so. */
#define DECLARE_BUILD_WORKER(tree_build_worker)                                \
	extern PGDLLEXPORT void tree_build_worker(dsm_segment *, shm_toc *)

/* parallel.c */
extern IndexBuildResult *parallel_build_run(Relation heap, Relation index,
											IndexInfo *info,
											ParallelBuildWork work,
											const char *worker_entry);
extern void parallel_build_join(dsm_segment *segment, shm_toc *toc,
								ParallelBuildWork work);
extern void parallel_build_barrier(ParallelBuild *parallel);
extern void parallel_build_scan(ParallelBuild *parallel,
								IndexBuildCallback callback, void *argument);
extern void parallel_build_begin_phase(ParallelBuild *parallel, int phase);
extern void parallel_build_count_loaded(ParallelBuild *parallel);

/* exchange.c */
extern void exchange_send(ParallelBuild *parallel, int to, Bytes message);
extern void exchange_send_row(ParallelBuild *parallel, int to,
							  const RowType *type, const Row *row);
extern void exchange_deliver(ParallelBuild *parallel);
extern bool exchange_receive(ParallelBuild *parallel, Bytes *message);
extern bool exchange_receive_row(ParallelBuild *parallel, const RowType *type,
								 Row *row);
extern Bytes row_to_message(const RowType *type, const Row *row,
							StringInfo space);
extern void row_from_message(const RowType *type, Bytes message, Row *row);

/* sample.c */
typedef struct Sample Sample;
typedef int (*SampleOrder)(Bytes a, Bytes b, const void *argument);

extern Sample *sample_begin(ParallelBuild *parallel);
extern void sample_table(Sample *sample, IndexBuildCallback callback,
						 void *argument);
extern void sample_add(Sample *sample, Bytes key);
extern int sample_divide(Sample *sample, SampleOrder order,
						 const void *argument, Bytes **bounds);

/* partition.c */
typedef struct RowPartitioner
{
	const RowType *type;

	/*
	 * Make the row, in a context that is reset after it.  Returns false if it
	 * goes to the leader, whatever its key.
	 */
	bool (*form)(void *argument, ItemPointer tid, const Datum *values,
				 const bool *is_null, bool is_alive, Row *row);

	/* Take a row of our own range, which lasts only for the call. */
	void (*take)(void *argument, const Row *row);
	void *argument;
} RowPartitioner;

extern void partition_rows(ParallelBuild *parallel,
						   const RowPartitioner *partitioner);

#endif /* MVBT_CORE_BUILD_PARALLEL_H */
