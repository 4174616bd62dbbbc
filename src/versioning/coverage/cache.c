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

#include "utils/inval.h"
#include "utils/memutils.h"

#include "core/compat.h"
#include "versioning/coverage/cache.h"
#include "versioning/coverage/facts.h"

/* A relation, and the history whose proof rests on it. */
typedef struct Watch
{
	Oid relid;
	Oid history;
} Watch;

static HTAB *proofs;
static HTAB *watches;

void
coverage_changed(Oid history)
{
	CachedProof *entry =
		proofs ? hash_search(proofs, &history, HASH_FIND, NULL) : NULL;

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

CachedProof *
cached_proof(Oid history)
{
	CachedProof *entry;
	bool found;

	if (proofs == NULL)
	{
		watches = new_table("mvbt coverage watches", sizeof(Watch));
		proofs = new_table("mvbt coverage", sizeof(CachedProof));
		CacheRegisterRelcacheCallback(on_invalidation, 0);
	}
	entry = hash_search(proofs, &history, HASH_ENTER, &found);
	if (!found)
		*entry = (CachedProof){history};
	return entry;
}

void
cache_watch(Oid relid, Oid history)
{
	Watch *watch = hash_search(watches, &relid, HASH_ENTER, NULL);

	watch->history = history;
}

void
cache_proof(CachedProof *entry, const Coverage *coverage, const Fact *state,
			List *nonempty_facts)
{
	MemoryContext caller = MemoryContextSwitchTo(TopMemoryContext);
	Times *complete = times_copy(coverage->complete, TopMemoryContext);
	ListCell *cell;

	if (entry->coverage.complete != NULL)
		pfree(entry->coverage.complete);
	entry->coverage = *coverage;
	entry->coverage.complete = complete;
	entry->state = *state;
	list_free(entry->nonempty);
	entry->nonempty = NIL;
	foreach(cell, nonempty_facts)
		if (((Fact *) lfirst(cell))->is_stable)
			entry->nonempty =
				lappend_oid(entry->nonempty, ((Fact *) lfirst(cell))->relation);
	entry->is_valid = true;
	MemoryContextSwitchTo(caller);
}

/* Whether the last look at the coverage found that this part holds versions. */
bool
is_known_nonempty(Oid history, Oid relid)
{
	CachedProof *entry = cached_proof(history);

	return entry->is_valid && list_member_oid(entry->nonempty, relid);
}
