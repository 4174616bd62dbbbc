/*
 * cache.c
 *	  Remembering what was proved of a history's state.
 *
 * Every commit and every question about the past needs it, so a session keeps
 * it until DDL touches one of the relations concerned, or the state changes.
 * For the latter, invalidation messages would come too late: a pruning's commit
 * is visible before they are sent.  So the state is trusted while the LSN of
 * its page stands, which holds on a standby too.
 */
#include "postgres.h"

#include "access/xact.h"
#include "utils/inval.h"
#include "utils/memutils.h"
#include "utils/snapmgr.h"

#include "core/compat.h"
#include "versioning/coverage/facts.h"

typedef struct Remembered
{
	Oid history;
	bool is_valid;
	uint64 changes; /* counts the times that it was made invalid */
	Coverage coverage;
	Fact state; /* for where it is stored; its pointers are void */
	List *holders;
} Remembered;

/* A relation, and the history whose proof rests on it. */
typedef struct Watch
{
	Oid relid;
	Oid history;
} Watch;

static HTAB *remembered;
static HTAB *watches;

void
coverage_changed(Oid history)
{
	Remembered *entry =
		remembered ? hash_search(remembered, &history, HASH_FIND, NULL) : NULL;

	if (entry == NULL)
		return;
	entry->is_valid = false;
	entry->changes++;
}

static void
on_invalidation(Datum argument, Oid relid)
{
	HASH_SEQ_STATUS scan;
	Watch *watch;

	if (!OidIsValid(relid))
	{
		hash_seq_init(&scan, watches);
		while ((watch = hash_seq_search(&scan)) != NULL)
			coverage_changed(watch->history);
	}
	else if ((watch = hash_search(watches, &relid, HASH_FIND, NULL)) != NULL)
		coverage_changed(watch->history);
}

static HTAB *
new_table(const char *name, Size entry_size)
{
	HASHCTL control = {.keysize = sizeof(Oid), .entrysize = entry_size};

	return hash_create(name, 16, &control, HASH_ELEM | HASH_BLOBS);
}

static Remembered *
entry_for(Oid history)
{
	Remembered *entry;
	bool found;

	if (remembered == NULL)
	{
		watches = new_table("mvbt coverage watches", sizeof(Watch));
		remembered = new_table("mvbt coverage", sizeof(Remembered));
		CacheRegisterRelcacheCallback(on_invalidation, 0);
	}
	entry = hash_search(remembered, &history, HASH_ENTER, &found);
	if (!found)
		*entry = (Remembered){history};
	return entry;
}

static void
watch_relation(Oid relid, Oid history)
{
	Watch *watch = hash_search(watches, &relid, HASH_ENTER, NULL);

	watch->history = history;
}

static Times *
copy_times(const Times *times, MemoryContext context)
{
	return memcpy(MemoryContextAlloc(context, VARSIZE(times)), times,
				  VARSIZE(times));
}

static void
remember(Remembered *entry, const Coverage *coverage, const Fact *state,
		 List *holder_facts)
{
	MemoryContext caller = MemoryContextSwitchTo(TopMemoryContext);
	Times *complete = copy_times(coverage->complete, TopMemoryContext);
	ListCell *cell;

	if (entry->coverage.complete != NULL)
		pfree(entry->coverage.complete);
	entry->coverage = *coverage;
	entry->coverage.complete = complete;
	entry->state = *state;
	list_free(entry->holders);
	entry->holders = NIL;
	foreach(cell, holder_facts)
		if (((Fact *) lfirst(cell))->is_firm)
			entry->holders =
				lappend_oid(entry->holders, ((Fact *) lfirst(cell))->relation);
	entry->is_valid = true;
	MemoryContextSwitchTo(caller);
}

/*
 * A lock on the table would cost more than the look.  Whoever gave it another
 * file has sent an invalidation before the state could change there.
 */
static bool
page_stands(const Fact *state)
{
	bool stands;

	AcceptInvalidationMessages();
	if (!ReadRecentBuffer(state->file, MAIN_FORKNUM,
						  ItemPointerGetBlockNumber(&state->tid),
						  state->buffer))
		return false;
	LockBuffer(state->buffer, BUFFER_LOCK_SHARE);
	stands = BufferGetLSNAtomic(state->buffer) == state->lsn;
	UnlockReleaseBuffer(state->buffer);
	return stands;
}

static bool
is_same_row(const Fact *left, const Fact *right)
{
	if (left == NULL || right == NULL)
		return left == right;
	return left->table == right->table && left->xmin == right->xmin &&
		   ItemPointerEquals((ItemPointer) &left->tid,
							 (ItemPointer) &right->tid);
}

/*
 * A state and the table are looked at one after the other.  If the proof fails
 * because a commit changed both meanwhile, it is made again.
 */
static Coverage
prove_anew(Remembered *entry, Fact **state)
{
	Oid history = entry->history;
	List *relations = NIL;
	List *holders;
	uint64 changes;
	Fact *judged;
	Coverage coverage;
	ListCell *cell;

	watch_relation(history, history);
	watch_relation(table_named_by_guard(history), history);
	do
	{
		changes = entry->changes;
		judged = *state;
		coverage = judge_state(history, judged, &relations);
		if (coverage.is_refuted || coverage.origin == ORIGIN_LOADED)
			*state = state_fact(history, SnapshotSelf);
	} while (!is_same_row(judged, *state));

	if (judged == NULL || !judged->is_firm)
		return coverage;
	watch_relation(judged->table, history);
	foreach(cell, relations)
		watch_relation(lfirst_oid(cell), history);
	holders = facts_about(history, FACT_HOLDS, NULL);
	if (entry->changes == changes)
		remember(entry, &coverage, judged, holders);
	return coverage;
}

/* Also tells who wrote the state: InvalidTransactionId if there is none. */
static Coverage
find_coverage(Oid history, TransactionId *xmin)
{
	Remembered *entry = entry_for(history);
	Coverage coverage;

	/* Looking at the page may bring invalidations. */
	if (!entry->is_valid || !page_stands(&entry->state) || !entry->is_valid)
	{
		Fact *state = state_fact(history, SnapshotSelf);

		if (!entry->is_valid || !is_same_row(state, &entry->state) ||
			!state->is_firm)
		{
			entry->is_valid = false;
			coverage = prove_anew(entry, &state);
			*xmin = state == NULL ? InvalidTransactionId : state->visible_xmin;
			return coverage;
		}
		entry->state = *state;
	}
	coverage = entry->coverage;
	coverage.complete = copy_times(coverage.complete, CurrentMemoryContext);
	*xmin = entry->state.visible_xmin;
	return coverage;
}

/* As all that have committed, and this transaction, left it. */
Coverage
latest_coverage(Oid history)
{
	TransactionId xmin;

	return find_coverage(history, &xmin);
}

static bool
misses_rewrite(Oid history, Snapshot snapshot)
{
	List *latest = facts_about(history, FACT_REWRITTEN, NULL);
	FactScan scan;
	bool misses;

	if (latest == NIL)
		return false;
	scan = facts_begin(history, FACT_REWRITTEN, NULL, snapshot);
	misses = !is_same_row(facts_next(&scan), linitial(latest));
	facts_end(&scan);
	return misses;
}

/*
 * What is complete both for the query's snapshot and now.  An old snapshot
 * does not see versions that came since, nor partitions that were dropped.
 */
Coverage
visible_coverage(Oid history)
{
	Snapshot snapshot = GetActiveSnapshot();
	TransactionId xmin;
	Coverage latest = find_coverage(history, &xmin);
	Coverage seen;

	if (!TransactionIdIsNormal(xmin) ||
		(IsMVCCSnapshot(snapshot) &&
		 !TransactionIdIsCurrentTransactionId(xmin) &&
		 !XidInMVCCSnapshot(xmin, snapshot)))
		return latest;
	seen = coverage_of(history, state_fact(history, snapshot));
	latest.backfilling |= seen.backfilling;
	latest.complete = misses_rewrite(history, snapshot)
						  ? no_times()
						  : times_intersect(seen.complete, latest.complete);
	return latest;
}

/* Whether the last look at the coverage found that this part holds versions. */
bool
is_known_nonempty(Oid history, Oid part)
{
	Remembered *entry = entry_for(history);

	return entry->is_valid && list_member_oid(entry->holders, part);
}
