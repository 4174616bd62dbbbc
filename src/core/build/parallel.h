/*
 * parallel.h
 *	  The processes that build an index: the session, and any parallel workers.
 *
 * All members run the same function.  Each scans some of the table and mails
 * what it finds to the member whose range of keys that falls in.  So each has a
 * range to sort, and nothing is merged: the leader puts the parts side by side.
 * A serial build is that of a crew of one.
 */
#ifndef MVBT_CORE_BUILD_PARALLEL_H
#define MVBT_CORE_BUILD_PARALLEL_H

#include "access/tableam.h"
#include "nodes/execnodes.h"
#include "storage/sharedfileset.h"
#include "storage/shm_toc.h"

#include "core/row/bytes.h"
#include "core/row/indexrow.h"

#define CREW_LEADER 0

typedef struct Crew
{
	Relation heap;
	Relation index;
	IndexInfo *info;
	int size;
	int member;			   /* which of them we are */
	int kilobytes;		   /* our share of maintenance_work_mem */
	BlockNumber nblocks;   /* of the table, if there are workers */
	MemoryContext scratch; /* is reset after each row of the table */
	int64 nrows;		   /* that all have found, once crew_scan returns */

	/* The rest is private. */
	struct CrewShared *shared;
	ParallelTableScanDesc scan;
	SharedFileSet *files;
	struct Mailbox *mailbox;
	int nuncounted;
} Crew;

/* Runs in a memory context that is deleted afterwards. */
typedef void (*CrewWork)(Crew *crew);

/* A worker's entry point.  The Makefile exports names that end so. */
#define DECLARE_BUILD_WORKER(tree_build_worker)                                \
	extern PGDLLEXPORT void tree_build_worker(dsm_segment *, shm_toc *)

/* crew.c */
extern IndexBuildResult *crew_build(Relation heap, Relation index,
									IndexInfo *info, CrewWork work,
									const char *worker_entry);
extern void crew_join(dsm_segment *segment, shm_toc *toc, CrewWork work);
extern void crew_meet(Crew *crew);
extern void crew_scan(Crew *crew, IndexBuildCallback callback, void *argument);
extern void crew_begin_phase(Crew *crew, int phase);
extern void crew_count_loaded(Crew *crew);

/* mail.c */
extern void mail_send(Crew *crew, int to, Bytes letter);
extern void mail_send_row(Crew *crew, int to, const RowType *type,
						  const Row *row);
extern void mail_deliver(Crew *crew);
extern bool mail_receive(Crew *crew, Bytes *letter);
extern bool mail_receive_row(Crew *crew, const RowType *type, Row *row);
extern Bytes row_to_letter(const RowType *type, const Row *row,
						   StringInfo space);
extern void row_from_letter(const RowType *type, Bytes letter, Row *row);

/* sample.c */
typedef struct Sample Sample;
typedef int (*SampleOrder)(Bytes a, Bytes b, const void *argument);

extern Sample *sample_begin(Crew *crew);
extern void sample_table(Sample *sample, IndexBuildCallback callback,
						 void *argument);
extern void sample_add(Sample *sample, Bytes key);
extern int sample_divide(Sample *sample, SampleOrder order,
						 const void *argument, Bytes **bounds);

/* deal.c */
typedef struct RowDeal
{
	const RowType *type;

	/* Makes the row.  Returns false if it's the leader's, whatever its key. */
	bool (*form)(void *argument, ItemPointer tid, const Datum *values,
				 const bool *is_null, bool is_alive, Row *row);
	void (*take)(void *argument, const Row *row);
	void *argument;
} RowDeal;

extern void deal_rows(Crew *crew, const RowDeal *deal);

#endif /* MVBT_CORE_BUILD_PARALLEL_H */
