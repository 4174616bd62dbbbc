/*
 * verify.c
 *	  mvbt.verify for an sbtree.
 *
 * Each tree is checked by itself, the steps against those that the rows would
 * make, and the rows against the table.  The snapshot keeps the pages that one
 * reading of the metapage names from being reused.
 */
#include "postgres.h"

#include "catalog/pg_type.h"
#include "miscadmin.h"
#include "utils/builtins.h"
#include "utils/memutils.h"

#include "core/am/am.h"
#include "sbtree/inspect/inspect.h"
#include "sbtree/tree/tree.h"

typedef struct Check
{
	const SbIndex *sb;
	SbMeta meta;
	HeapCheck *heap;
	Changes *expected;
	MemoryContext scratch;
	int64 nrows;
	int64 nremoved;
	int64 last_tid;
} Check;

/*
 * Check a subtree's nodes, and work out the entry that its parent should have,
 * less the extremes that cover it.
 */
static void check_subtree(const SbIndex *sb, uint8 kind, Root root,
						  StepSummary *summary, StringInfo parent);

static void
check_inner_entry(const SbIndex *sb, uint8 kind, const TreeNode *node,
				  StepSummary *summary)
{
	Root child = {.level = node->level - 1};
	StringInfoData found;
	StringInfoData expected;
	StepEntry step;
	RowRange range;

	initStringInfo(&found);
	initStringInfo(&expected);
	if (kind == PAGE_ROWS)
	{
		range_read(&range, bytes_of(&node->entry), &node->origin);
		child.block = range.child;
		put_bytes(&found, bytes_of(&node->entry));
	}
	else
	{
		step_read(&step, bytes_of(&node->entry), node->level, &node->origin);
		child.block = step.child;
		step_write_key(&found, step.series, (Bytes){0}, step.point);
		put_bytes(&found, step.rest);
	}
	require_rule(child.block != InvalidBlockNumber, sb->index,
				 node->origin.block, "a link must name a page");
	check_subtree(sb, kind, child, summary, &expected);

	/* VACUUM may be setting this flag, so check_run looks at it afterwards. */
	if (kind == PAGE_ROWS)
	{
		found.data[found.len - BOUNDS_SIZE] &= ~HAS_REMOVED;
		expected.data[expected.len - BOUNDS_SIZE] &= ~HAS_REMOVED;
	}
	require_rule(bytes_equal(bytes_of(&found), bytes_of(&expected)), sb->index,
				 node->origin.block,
				 "an inner entry must have its child's last key and its sum");
	pfree(found.data);
	pfree(expected.data);
}

static void
check_subtree(const SbIndex *sb, uint8 kind, Root root, StepSummary *summary,
			  StringInfo parent)
{
	TreeNode node = {0};
	Bytes *entries;
	int count = 0;

	if (root.block == InvalidBlockNumber)
		return;
	node_read(&node, sb, kind, root.block, (int) root.level, NULL);

	/* A stored entry takes two bytes at least. */
	entries = palloc(node.stored.len / 2 * sizeof(Bytes));
	while (node_next(&node))
	{
		if (root.level > 0)
			check_inner_entry(sb, kind, &node, summary);
		entries[count++] = (Bytes){
			memcpy(palloc(node.entry.len), node.entry.data, node.entry.len),
			node.entry.len};
	}
	(kind == PAGE_ROWS ? summarize_rows : summarize_steps)(
		summary, &node.origin, node.level, entries, count, parent);
	while (count > 0)
		pfree(unconstify(char *, entries[--count].data));
	pfree(entries);
	node_free(&node);
}

/* For the heap check, a row is its group's columns and its other bytes. */
static void
row_of_entry(const SbIndex *sb, const Entry *entry, Row *row)
{
	const char *rest = entry->group.data + entry->group.length;
	const char *end = entry->bytes.data + entry->bytes.length;

	row->nulls = 0;
	if (sb->groups->ncolumns > 0)
		group_unpack(sb,
					 (Bytes){memcpy(palloc(entry->group.length),
									entry->group.data, entry->group.length),
							 entry->group.length},
					 row);
	row->values[sb->groups->ncolumns] =
		PointerGetDatum(cstring_to_text_with_len(rest, (int) (end - rest)));
}

static void
form_row(Relation index, ItemPointer tid, const Datum *values,
		 const bool *is_null, Row *row)
{
	const SbIndex *sb = sbtree_open(index);
	StringInfoData bytes;
	Entry entry;

	initStringInfo(&bytes);
	entry_form(sb, &bytes, *tid, values, is_null);
	entry_read(&entry, bytes_of(&bytes), NULL);
	row_of_entry(sb, &entry, row);
}

static void
check_entry(const Entry *entry, void *argument)
{
	Check *check = argument;
	MemoryContext outer = MemoryContextSwitchTo(check->scratch);
	ItemPointerData tid = entry->tid;
	RowSpace space;

	row_of_entry(check->sb, entry, &space.row);
	MemoryContextSwitchTo(outer);
	heapcheck_add(check->heap, &tid, &space.row, entry->origin->block);
	MemoryContextReset(check->scratch);
}

static void
check_settled_entry(const Entry *entry, void *argument)
{
	Check *check = argument;

	require_rule(tid_number(entry->tid) > check->last_tid &&
					 ItemPointerGetBlockNumberNoCheck(&entry->tid) <
						 check->meta.settled.heap_blocks,
				 check->sb->index, entry->origin->block,
				 "rows must be in the order of their TIDs");
	check->last_tid = tid_number(entry->tid);
	check->nrows++;
	check->nremoved += entry->is_removed;
	if (!entry->is_removed)
		check_entry(entry, check);
	changes_add_row(check->expected, entry, 1);
}

/* Subtracts one from the other. */
static bool
same_totals(Totals *found, const Totals *expected)
{
	totals_add(found, expected, -1);
	for (int i = 0; i < found->ncolumns; i++)
	{
		const Moments *rest = &found->columns[i];

		if (rest->count != 0 || rest->ntallies != 0 ||
			exact_sign(&rest->sum) != 0 || exact_sign(&rest->squares) != 0)
			return false;
	}
	return found->rows == 0;
}

static bool
extremes_bound(const SbIndex *sb, const Value *found, const Value *expected)
{
	for (int column = 0; column < sb->nvalues; column++)
		for (int side = -1; side <= 1; side += 2)
		{
			int slot = extreme_slot(column, side, false);

			if (value_exceeds(&expected[slot], &found[slot], side) ||
				(extreme_is_certain(found, column, side) &&
				 value_exceeds(&found[slot], &expected[slot], side)))
				return false;
		}
	return true;
}

static void
check_steps(const SbIndex *sb, Root root, Changes *expected)
{
	Size size = count_slots(sb) * sizeof(Value);
	Value *found_extremes = palloc0(size);
	Value *true_extremes = palloc0(size);
	Cursor *cursor = cursor_begin(sb, root, NULL);
	const StepEntry *entry;
	StepTotals step;

	step_totals_init(&step, sb, true);
	for (changes_first(expected); (entry = cursor_entry(cursor)) != NULL;)
	{
		BlockNumber block = cursor->nodes[cursor->level].origin.block;
		Reader totals = entry->totals;

		if (cursor->level > 0)
		{
			cursor_descend(cursor);
			continue;
		}
		step_totals_read(&totals, &step);
		require_rule(
			!expected->at_end &&
				bytes_equal(entry->series, bytes_of(&expected->series)) &&
				point_compare(entry->point, expected->point) == 0 &&
				same_totals(&step.starts, &expected->step.starts) &&
				same_totals(&step.ends, &expected->step.ends),
			sb->index, block,
			"the steps must be those of the settled rows, in order");

		extremes_clear(found_extremes, count_slots(sb));
		extremes_clear(true_extremes, count_slots(sb));
		cursor_gather_extremes(cursor, found_extremes);
		extremes_gather(true_extremes, sb, bytes_of(&expected->before), NULL);
		require_rule(
			extremes_bound(sb, found_extremes, true_extremes), sb->index, block,
			"an extreme must bound its rows, and be met unless in doubt");
		cursor_skip(cursor);
		changes_next(expected);
	}
	require_rule(expected->at_end, sb->index, root.block,
				 "the steps must count every settled row");
}

static RowType *
checked_row_type(const SbIndex *sb)
{
	RowType *type = rowtype_create(sb->groups->ncolumns + 1);
	RowColumn rest = {.type = BYTEAOID,
					  .length = -1,
					  .align = TYPALIGN_INT,
					  .packable = true};

	for (int i = 0; i < sb->groups->ncolumns; i++)
		rowtype_add(type, &sb->groups->columns[i]);
	rowtype_add(type, &rest);
	return type;
}

static void
check_run(Check *check, const SbRun *run)
{
	const SbIndex *sb = check->sb;
	StringInfoData unused;

	initStringInfo(&unused);
	check_subtree(sb, PAGE_ROWS, run->rows, NULL, &unused);
	check_subtree(sb, PAGE_STEPS, run->steps, step_summary_create(sb), &unused);

	check->nrows = check->nremoved = 0;
	check->last_tid = -1;
	check->expected = changes_begin(sb, maintenance_work_mem / 3, series_order);
	rows_visit(sb, run->rows, check_settled_entry, check);
	require_rule(
		check->nrows == run->nrows &&
			(check->expected->classes & ~check->meta.settled.classes) == 0,
		sb->index, STORE_META_BLOCK,
		"the metapage must count the rows and classes");
	require_rule(check->nremoved <=
					 visit_removed_rows(sb, run->rows, NULL, NULL),
				 sb->index, run->rows.block,
				 "the entries above a removed row must say so");
	check_steps(sb, run->steps, check->expected);
	events_end(check->expected->events);
}

static void
check_pending_pages(const SbIndex *sb, const SbMeta *meta)
{
	StringInfoData expected;
	Blocks pages = {0};

	initStringInfo(&expected);
	pending_list_pages(sb, meta, &pages);
	for (Size i = 0; i < pages.count; i++)
	{
		Buffer buffer =
			page_lock(sb->index, pages.numbers[i], BUFFER_LOCK_SHARE);
		const char *header = BufferGetPage(buffer) + PAGE_BODY_START;

		expected.len = 0;
		pending_bounds(sb, buffer, &expected);
		require_rule(!(header[0] & IS_CLOSED) ||
						 memcmp(header, expected.data, BOUNDS_SIZE) == 0,
					 sb->index, pages.numbers[i],
					 "a closed pending page must have the bounds of its rows");
		UnlockReleaseBuffer(buffer);
	}
}

/*
 * Check the invariants in docs/internals/sbtree.md, and raise an error at the
 * first that is broken.  Writers may go on meanwhile.
 */
void
sbtree_verify(Relation heap, Relation index, Snapshot snapshot)
{
	const SbIndex *sb = sbtree_open(index);
	Check check = {.sb = sb};

	meta_read(sb, &check.meta);
	check.scratch = AllocSetContextCreate(CurrentMemoryContext, "sbtree row",
										  ALLOCSET_DEFAULT_SIZES);
	check.heap = heapcheck_begin(heap, index, checked_row_type(sb), form_row);
	for (uint32 i = 0; i < check.meta.settled.nruns; i++)
		check_run(&check, &check.meta.settled.runs[i]);
	check_pending_pages(sb, &check.meta);
	pending_visit(sb, &check.meta, NULL, check_entry, &check);
	heapcheck_compare(check.heap, snapshot);
	heapcheck_end(check.heap);
}
