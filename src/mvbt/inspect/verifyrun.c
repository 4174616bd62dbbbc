/*
 * verifyrun.c
 *	  Checking the invariants of a whole run, for mvbt.verify.
 *
 * A row must have one copy at each instant of its period, and a node one entry
 * at each instant of its life.  We check that without a table of all rows.
 * Every copy adds a hash of (what it is, where it ends) to a sum, and subtracts
 * one of (what it is, where it begins).  The first copy, the original, also
 * does the opposite for the whole life.  Copies that join up cancel out, so the
 * sum is zero; otherwise it is not, but for a chance of 2^-64.
 */
#include "postgres.h"

#include "access/tableam.h"
#include "access/xact.h"
#include "common/hashfn.h"
#include "miscadmin.h"
#include "utils/memutils.h"

#include "mvbt/inspect/inspect.h"

typedef struct RunCheck
{
	const Mvbt *mvbt;
	const Run *run;
	HeapCheck *table;
	Snapshot snapshot;
	ItemPointerData *marked; /* copies that say that their row is dead */
	Size nmarked;
	Size marked_room;
	uint64 sum;
	int64 nrows;
	int64 ncopies;
	uint32 npages;
} RunCheck;

static uint64
hash_row(const RowType *type, const Row *row)
{
	uint64 hash = row->nulls;

	for (int i = 0; i < type->ncolumns; i++)
	{
		if (type->columns[i].by_value || row_is_null(row, i))
			hash = hash_bytes_extended((const unsigned char *) &row->values[i],
									   sizeof(Datum), hash);
		else
			hash = hash_bytes_extended(
				(const unsigned char *) DatumGetPointer(row->values[i]),
				(int) value_size(&type->columns[i], row->values[i]), hash);
	}
	return hash;
}

/* What a span of something's life adds to the sum */
static uint64
hash_span(uint64 what, Span span)
{
	uint64 from = (uint64) span.low;
	uint64 to = (uint64) span.high + 1;

	return hash_bytes_extended((const unsigned char *) &to, sizeof(to), what) -
		   hash_bytes_extended((const unsigned char *) &from, sizeof(from),
							   what);
}

/* Add a copy to the sum, and return whether it is the original. */
static bool
count_copy(RunCheck *check, const CheckedNode *node, const CheckedEntry *entry)
{
	uint64 what = hash_row(
		level_row_type(check->mvbt->layout, node->link.level), entry->row);
	bool is_original = entry->life.low >= node->life.low;

	check->sum +=
		hash_span(what, (Span){Max(entry->life.low, node->life.low),
							   Min(entry->life.high, node->life.high)});
	if (is_original)
		check->sum -= hash_span(what, entry->life);
	return is_original;
}

static bool
key_is_in_run(const RunCheck *check, const Row *row)
{
	const Layout *layout = check->mvbt->layout;

	if (layout->nkeys > 0 && row_is_null(row, 0))
		return check->run->has_null_keys;
	return layout->nkeys == 0 || !layout->leaf->columns[0].ordinal ||
		   (row_int(row, 0) >= check->run->key_min &&
			row_int(row, 0) <= check->run->key_max);
}

static void
check_end(const Run *run, const CheckedNode *leaf, const CheckedEntry *entry)
{
	require_of(
		leaf,
		entry->life.high <= run->last_closed ||
			(entry->life.high == run->last &&
			 (!run->open_rows_died || leaf->life.high < run->last ||
			  entry->is_removed || entry->is_killed)),
		"no row may outlive the instant at which scans leave its run out");
}

static void
check_leaf_row(RunCheck *check, const CheckedNode *leaf,
			   const CheckedEntry *entry)
{
	ItemPointerData tid = row_tid(check->mvbt, entry->row, leaf->link.block);
	bool is_original = count_copy(check, leaf, entry);

	require_of(
		leaf,
		key_is_in_run(check, entry->row) &&
			(leaf->link.in_side_list || (entry->life.low >= check->run->first &&
										 entry->life.high <= check->run->last)),
		"rows must lie within their run's bounds");
	if (!leaf->link.in_side_list)
		check_end(check->run, leaf, entry);
	check->ncopies++;
	check->nrows += is_original;
	if (is_original && !entry->is_removed)
		heapcheck_add(check->table, &tid, entry->row, leaf->link.block);
	if (entry->is_removed
			? is_original
			: !entry->is_killed || TransactionStartedDuringRecovery())
		return;
	if (check->nmarked == check->marked_room)
		check->marked = repalloc_huge(
			check->marked, (check->marked_room *= 2) * sizeof(ItemPointerData));
	check->marked[check->nmarked++] = tid;
}

static void
check_subtree(RunCheck *check, NodeLink link, const Row *entry, bool is_root)
{
	MemoryContext context = AllocSetContextCreate(
		CurrentMemoryContext, "mvbt verify", ALLOCSET_DEFAULT_SIZES);
	MemoryContext old = MemoryContextSwitchTo(context);
	CheckedNode node;

	verify_load(&node, check->mvbt, link);
	verify_node(&node, entry, is_root);
	check->npages += node.npages;
	for (int i = 0; i < node.nentries; i++)
	{
		const CheckedEntry *child = &node.entries[i];

		if (link.level == 0)
			check_leaf_row(check, &node, child);
		else if (count_copy(check, &node, child))
			check_subtree(check, child->child, child->row,
						  link.level >= ROOTS_LEVEL);
	}
	MemoryContextSwitchTo(old);
	MemoryContextDelete(context);
}

static int
compare_tids(const void *a, const void *b)
{
	return ItemPointerCompare((ItemPointer) a, (ItemPointer) b);
}

/*
 * A row's copies may differ in their marks, since kills mark one and VACUUM may
 * be part way through them; but only if the row is dead.
 */
static void
check_marked_rows(const RunCheck *check, const NodePage *leaf)
{
	for (int row = 0; row < leaf->columns.nrows; row++)
	{
		ItemPointerData tid = leaf_tid(leaf, row);

		require_rule(leaf_is_removed(leaf, row) ||
						 !leaf_has_original(leaf, row) ||
						 !bsearch(&tid, check->marked, check->nmarked,
								  sizeof(tid), compare_tids) ||
						 !table_index_fetch_tuple_check(check->mvbt->heap, &tid,
														check->snapshot, NULL),
					 check->mvbt->index, leaf->columns.block,
					 "no copy of a live row may be marked dead");
	}
}

static void
check_chain(RunCheck *check)
{
	const Run *run = check->run;
	BlockNumber block = run->chain;
	PGAlignedBlock copy;

	qsort(check->marked, check->nmarked, sizeof(ItemPointerData), compare_tids);
	for (uint32 i = 0; i < run->npages; i++)
	{
		NodePage node;

		node_copy_in_chain(&node, check->mvbt, run, block, NULL, copy.data);
		require_rule(
			(node.tag.chain == InvalidBlockNumber) == (i + 1 == run->npages),
			check->mvbt->index, block, "a run's chain must link all its pages");
		if (node.tag.level == 0 && check->nmarked > 0)
			check_marked_rows(check, &node);
		block = node.tag.chain;
	}
}

/*
 * Check a run, and add the rows that VACUUM has not removed to the comparison
 * with the table.  The snapshot keeps the run's pages from being reused.
 */
void
verify_run(const Mvbt *mvbt, const Run *run, HeapCheck *table,
		   Snapshot snapshot)
{
	RunCheck check = {.mvbt = mvbt,
					  .run = run,
					  .table = table,
					  .snapshot = snapshot,
					  .marked = palloc(sizeof(ItemPointerData)),
					  .marked_room = 1};

	if (run->top.block != InvalidBlockNumber)
		check_subtree(&check, link_to_mvbt(run), NULL, true);
	if (run->side.block != InvalidBlockNumber)
		check_subtree(&check, link_to_side_list(run), NULL, true);

	require_rule(
		check.sum == 0, mvbt->index, run->top.block,
		"a row or a node must have exactly one copy at each instant of "
		"its life");
	require_rule(check.nrows == run->nrows && check.ncopies == run->ncopies &&
					 check.npages == run->npages,
				 mvbt->index, STORE_META_BLOCK,
				 "a run must have the rows and pages that the metapage gives");
	check_chain(&check);
	pfree(check.marked);
}
