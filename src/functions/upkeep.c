/*
 * upkeep.c
 *	  mvbt.verify and mvbt.compact, for an index of any of our kinds.
 */
#include "postgres.h"

#include "access/htup_details.h"
#include "access/xact.h"
#include "catalog/pg_inherits.h"
#include "commands/defrem.h"
#include "miscadmin.h"
#include "tcop/utility.h"
#include "utils/memutils.h"
#include "utils/snapmgr.h"

#include "core/am/am.h"
#include "core/compat.h"

typedef void (*UpkeepJob)(const TreeKind *tree, const OwnedIndex *owned);

PG_FUNCTION_INFO_V1(upkeep_verify);
PG_FUNCTION_INFO_V1(upkeep_compact);

/* Do a job on an index, or on each partition of one. */
static void
run_job(UpkeepJob job, Oid index, LOCKMODE mode)
{
	MemoryContext context = AllocSetContextCreate(
		CurrentMemoryContext, "index upkeep", ALLOCSET_DEFAULT_SIZES);
	MemoryContext old = MemoryContextSwitchTo(context);
	const TreeKind *tree;
	OwnedIndex owned;
	ListCell *cell;

	check_stack_depth();
	owned_index_open(&owned, index, mode);
	tree = tree_kind_of(owned.index);
	if (owned.index->rd_rel->relkind == RELKIND_INDEX)
		job(tree, &owned);
	else
	{
		List *partitions = find_inheritance_children(index, NoLock);

		foreach(cell, partitions)
			run_job(job, lfirst_oid(cell), mode);
	}
	owned_index_close(&owned);
	MemoryContextSwitchTo(old);
	MemoryContextDelete(context);
}

static void
verify_job(const TreeKind *tree, const OwnedIndex *owned)
{
	Snapshot snapshot = RegisterSnapshot(GetTransactionSnapshot());

	/* A build leaves out rows that only older snapshots can see. */
	if (IsolationUsesXactSnapshot() && owned->index->rd_index->indcheckxmin &&
		!TransactionIdPrecedes(
			HeapTupleHeaderGetXmin(owned->index->rd_indextuple->t_data),
			snapshot->xmin))
		ereport(
			ERROR,
			(errcode(ERRCODE_T_R_SERIALIZATION_FAILURE),
			 errmsg("index \"%s\" is newer than this transaction's snapshot",
					RelationGetRelationName(owned->index))));
	tree->verify(owned->heap, owned->index, snapshot);
	UnregisterSnapshot(snapshot);
}

static void
compact_job(const TreeKind *tree, const OwnedIndex *owned)
{
	if (tree->compact == NULL)
		ereport(ERROR, (errcode(ERRCODE_FEATURE_NOT_SUPPORTED),
						errmsg("an index using %s cannot be compacted",
							   get_am_name(owned->index->rd_rel->relam)),
						errhint("Use REINDEX INDEX CONCURRENTLY.")));
	tree->compact(owned->heap, owned->index);
}

/* mvbt.verify(index): raise an error if it is damaged.  Writers go on. */
Datum
upkeep_verify(PG_FUNCTION_ARGS)
{
	run_job(verify_job, PG_GETARG_OID(0), AccessShareLock);
	PG_RETURN_VOID();
}

/* mvbt.compact(index): have the tree merge its parts, under VACUUM's lock. */
Datum
upkeep_compact(PG_FUNCTION_ARGS)
{
	PreventCommandDuringRecovery("mvbt.compact()");
	PreventCommandIfReadOnly("mvbt.compact()");
	run_job(compact_job, PG_GETARG_OID(0), ShareUpdateExclusiveLock);

	/* The old pages wait for the next XID, which an idle server never uses. */
	(void) GetCurrentTransactionId();
	PG_RETURN_VOID();
}
