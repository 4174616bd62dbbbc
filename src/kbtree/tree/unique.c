/*
 * unique.c
 *	  Keeping a key unique.
 *
 * Whoever inserts a key first locks the leftmost leaf that can hold it, and
 * keeps that lock from the search for duplicates until the row's own leaf is
 * locked.  So of two inserters one always sees the other.
 */
#include "postgres.h"

#include "access/tableam.h"
#include "storage/predicate.h"
#include "utils/snapmgr.h"

#include "core/compat.h"
#include "kbtree/tree/tree.h"

typedef struct DuplicateSearch
{
	Relation heap;
	ItemPointerData own_tid;
	Probe first;		/* before the rows with the key */
	Probe last;			/* after them */
	SnapshotData dirty; /* tells who is still writing a duplicate */
} DuplicateSearch;

/*
 * Does a unique index constrain this row?  Not if its key has a null, unless
 * the index says NULLS NOT DISTINCT.
 */
bool
kb_key_must_be_unique(const KbTree *tree, const Row *row)
{
	uint64 keys = (UINT64CONST(1) << tree->nkeys) - 1;

	return (row->nulls & keys) == 0 ||
		   tree->store.index->rd_index->indnullsnotdistinct;
}

/* Is a row's key equal to that of the row last remembered? */
bool
last_row_has_key(const LastRow *last, const KbTree *tree, const Row *row)
{
	return last->is_set &&
		   row_compare(tree->leaf, tree->nkeys, &last->space.row, row) == 0;
}

/* Remember a copy of a leaf row's key and TID. */
void
last_row_set(LastRow *last, const KbTree *tree, const Row *row)
{
	char *packed = last->packed.data;

	last->is_set = row_unpack(tree->leaf, tree->leaf->nsort, packed,
							  packed + row_pack(tree->leaf, row, packed),
							  &last->space.row);
}

/* The key as an error shows it, or NULL if the user may not see it */
char *
kb_describe_key(const KbTree *tree, const Row *row)
{
	Datum values[INDEX_MAX_KEYS];
	bool is_null[INDEX_MAX_KEYS];

	for (int i = 0; i < tree->nkeys; i++)
	{
		values[i] = row->values[i];
		is_null[i] = row_is_null(row, i);
	}
	return BuildIndexValueDescription(tree->store.index, values, is_null);
}

static bool
row_exists(Relation heap, ItemPointerData tid, Snapshot snapshot)
{
	return table_index_fetch_tuple_check(heap, &tid, snapshot, NULL);
}

static bool
is_duplicate(DuplicateSearch *search, const Trie *trie, int item)
{
	ItemPointerData tid;

	if (item_is_killed(trie, item) || item_is_placeholder(trie, item))
		return false;
	tid = item_tid(trie, item);
	return !ItemPointerEquals(&tid, &search->own_tid) &&
		   row_exists(search->heap, tid, &search->dirty);
}

/* Sets *goes_on to whether the next leaf may have the key too. */
static bool
leaf_has_duplicate(DuplicateSearch *search, const Trie *trie, int position,
				   bool *goes_on)
{
	Place from = trie_place(trie, &search->first, position);
	Place to =
		trie_place(trie, &search->last, trie_locate(trie, &search->last));

	*goes_on = to.row > trie->nrows;
	for (int i = from.tail; i < to.tail; i++)
		if (is_duplicate(search, trie, ITEM_IN_TAIL | i))
			return true;
	for (int i = from.row; i < Min(to.row, trie->nrows); i++)
		if (is_duplicate(search, trie, i))
			return true;
	return false;
}

/*
 * Look for another live or in-progress row with the key.  The first leaf stays
 * locked, and those to its right are share-locked in turn.
 */
static bool
find_duplicate(DuplicateSearch *search, const Trie *first, int position)
{
	bool goes_on;
	bool found = leaf_has_duplicate(search, first, position, &goes_on);
	CycleGuard guard = {0};
	Trie trie = *first;

	while (goes_on && !found)
	{
		Buffer buffer;

		trie_require(&trie, trie.right != first->block,
					 "links must not lead in a circle");
		cycle_guard_step(&guard, trie.tree, trie.right);
		buffer =
			kb_lock_live(trie.tree, trie.right, BUFFER_LOCK_SHARE, NULL, &trie);
		trie_require(&trie, BufferIsValid(buffer),
					 "the last leaf must never be deleted");
		found = leaf_has_duplicate(
			search, &trie, trie_locate(&trie, &search->first), &goes_on);
		UnlockReleaseBuffer(buffer);
	}
	return found;
}

/* One who looked for the key first is told to try again, as by a B-tree. */
static void
report_duplicate(const KbTree *tree, Relation heap, const Row *row,
				 BlockNumber leaf)
{
	const char *name = RelationGetRelationName(tree->store.index);
	const char *key = kb_describe_key(tree, row);

	CheckForSerializableConflictIn(tree->store.index, NULL, leaf);
	predicate_check_keys(tree->store.index, tree->leaf, tree->nkeys, row);
	ereport(
		ERROR,
		(errcode(ERRCODE_UNIQUE_VIOLATION),
		 errmsg("duplicate key value violates unique constraint \"%s\"", name),
		 key ? errdetail("Key %s already exists.", key) : 0,
		 errtableconstraint(heap, name)));
}

/*
 * Check that no other row has a row's key.  Returns the first leaf that can
 * hold the key, exclusively locked and open in *trie.  No page may be locked on
 * entry.
 *
 * Waits, with no page locked, for a transaction that is still writing a
 * duplicate, and raises unique_violation if one remains.  A partial check
 * neither waits nor fails, but clears *is_unique.
 */
Buffer
kb_lock_unique(const KbTree *tree, Relation heap, const Row *row,
			   IndexUniqueCheck check, bool *is_unique, Trie *trie)
{
	DuplicateSearch search;

	Assert(check != UNIQUE_CHECK_NO && kb_key_must_be_unique(tree, row));
	search.heap = heap;
	search.own_tid =
		tid_from_datum(tree, KB_ROOT_BLOCK, row->values[tree->nkeys]);
	probe_from_row(&search.first, row, tree->nkeys, PROBE_AT);
	probe_from_row(&search.last, row, tree->nkeys, PROBE_AFTER);
	InitDirtySnapshot(search.dirty);

	for (;;)
	{
		int position;
		Buffer buffer = kb_descend(tree, &search.first, 0,
								   BUFFER_LOCK_EXCLUSIVE, trie, &position);
		TransactionId writer;

		*is_unique = !find_duplicate(&search, trie, position);
		if (*is_unique || check == UNIQUE_CHECK_PARTIAL)
			return buffer;
		writer = TransactionIdIsValid(search.dirty.xmin) ? search.dirty.xmin
														 : search.dirty.xmax;

		/* A concurrent build may bring a row that has died since. */
		if (!TransactionIdIsValid(writer) &&
			!row_exists(heap, search.own_tid, SnapshotSelf))
			return buffer;
		UnlockReleaseBuffer(buffer);

		if (!TransactionIdIsValid(writer))
			report_duplicate(tree, heap, row, trie->block);
		else if (search.dirty.speculativeToken != 0)
			SpeculativeInsertionWait(writer, search.dirty.speculativeToken);
		else
			XactLockTableWait(writer, heap, &search.own_tid, XLTW_InsertIndex);
	}
}

/*
 * Tell whoever creates a unique kbtree what it breaks: before PostgreSQL 18,
 * parts of the server take every unique index for a B-tree, or refuse it.
 */
void
kb_warn_of_unique_limits(Relation heap, Relation index)
{
	if (COMPAT_ANY_UNIQUE_INDEX_SERVES)
		return;
	ereport(
		WARNING,
		(errmsg(
			 "unique index \"%s\" makes INSERT ... ON CONFLICT fail on table \"%s\"",
			 RelationGetRelationName(index), RelationGetRelationName(heap)),
		 errdetail(
			 "Before PostgreSQL 18, a unique index that is not a B-tree also cannot be the target of a foreign key or serve REFRESH MATERIALIZED VIEW CONCURRENTLY."),
		 errhint(
			 "If you need these, leave out UNIQUE here and add a unique B-tree.")));
}
