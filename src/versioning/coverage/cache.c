/*
 * cache.c
 *	  A session's cache of what was proved of each history's state.
 *
 * Every commit and every question about the past needs the proof, which reads
 * several catalogs.  An entry is invalid once DDL affects one of the relations
 * that the proof rests on, or this session changes the state.  current.c fills
 * the cache, and notices when another session has changed the state.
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

/* Invalidates a history's entry. */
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

/* A history's entry, valid or not.  It stays in place for the session. */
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

/*
 * From now on, a relcache invalidation for the relation invalidates the
 * history's entry, which must exist.
 */
void
cache_watch(Oid relid, Oid history)
{
	Watch *watch;

	Assert(watches != NULL);
	watch = hash_search(watches, &relid, HASH_ENTER, NULL);
	watch->history = history;
}

/* Fills an entry, and makes it valid.  The state must be a stable fact. */
void
cache_proof(CachedProof *entry, const Coverage *coverage, const Fact *state,
			List *nonempty_facts)
{
	MemoryContext caller = MemoryContextSwitchTo(TopMemoryContext);
	Times *complete = times_copy(coverage->complete, TopMemoryContext);
	ListCell *cell;

	Assert(state->is_stable);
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

/* Whether the cache knows of a fact that the relation has versions. */
bool
is_known_nonempty(Oid history, Oid relid)
{
	CachedProof *entry = cached_proof(history);

	return entry->is_valid && list_member_oid(entry->nonempty, relid);
}
