/*
 * facts.h
 *	  Facts, the rows of a coverage table, and what else the files of this
 *	  folder share.
 */
#ifndef MVBT_VERSIONING_FACTS_H
#define MVBT_VERSIONING_FACTS_H

#include "access/genam.h"

#include "core/compat.h"
#include "versioning/coverage/coverage.h"

/* The kinds of fact.  These strings are stored. */

/* The history is complete for "times".  "relation" is its table. */
#define FACT_STATE "state"
/* "relation", the history or one of its partitions, holds versions. */
#define FACT_NONEMPTY "holds versions"
/* The table lacked the column "subject" during "times". */
#define FACT_ADDED "column added"
/* A change of type left NULL in "subject" for some values of "times". */
#define FACT_LOST "values lost"
/* "subject" was omitted when versioning last ended.  One more has none. */
#define FACT_OMITTED "column omitted"
/* The row "key" lost its versions of "times".  "subject" is their end. */
#define FACT_ERASED "row erased"
/* Erasure took versions of the commit whose stamp is "subject". */
#define FACT_PARTLY_ERASED "commit cut"
/* The history's rows were written anew, so older snapshots see none. */
#define FACT_REWRITTEN "rewritten"

/* A field that is zero is null in the table. */
typedef struct Fact
{
	const char *kind;
	const char *subject;
	Times *times;
	Oid relation;
	Datum key; /* a jsonb array */

	/* These are for the state alone. */
	TimestampTz began;
	TimestampTz backfill_since;
	int64 seal;			/* see seal_for() */
	int64 installation; /* see this_installation() */
	int64 fingerprint;	/* in the column "shape" */

	/* Where a fact that was read is stored */
	Oid table; /* the coverage table */
	CompatFile file;
	ItemPointerData tid;
	TransactionId xmin;
	TransactionId visible_xmin; /* FrozenTransactionId once it is frozen */
	Buffer buffer;				/* not pinned: only for ReadRecentBuffer() */
	XLogRecPtr lsn;
	bool is_stable; /* committed, and nobody has begun to replace it */
} Fact;

typedef struct FactScan
{
	Relation table; /* NULL if the history has no coverage table */
	SysScanDesc scan;
} FactScan;

/* facts.c */
extern FactScan facts_begin(Oid history, const char *kind, const char *subject,
							Snapshot snapshot);
extern Fact *facts_next(FactScan *scan);
extern void facts_end(FactScan *scan);
extern List *facts_about(Oid history, const char *kind, const char *subject);
extern void fact_add(Oid history, const Fact *fact);
extern void fact_remove(const Fact *fact);
extern void facts_remove(Oid history, const char *kind, const char *subject);
extern void facts_remove_before(Oid history, TimestampTz time);
extern int64 seal_for(Oid table, TransactionId xid);

/* state.c */
extern Fact *state_fact(Oid history, Snapshot snapshot);
extern Coverage coverage_of(Oid history, const Fact *state);

/* nonempty.c */
extern Oid open_partition(Oid history);
extern bool has_its_versions(Oid history);

/* proof.c */
extern Coverage judge_state(Oid history, const Fact *state, List **relations);

#endif
