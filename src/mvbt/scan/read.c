/*
 * read.c
 *	  Getting a scan's rows out of the index, a batch at a time.
 *
 * A scan reads the list of components once.  It holds one page lock at a time,
 * and none between batches.  All of this runs in the scan's memory context.
 */
#include "postgres.h"

#include "mvbt/scan/scan.h"

static void *
resize(void *array, Size size)
{
	return array ? repalloc_huge(array, size)
				 : MemoryContextAllocHuge(CurrentMemoryContext, size);
}

static void
batch_reserve(const Scan *scan, Batch *batch, int count)
{
	if (count <= batch->room)
		return;
	batch->room = Max(count, Max(2 * batch->room, 8));
	batch->tids = resize(batch->tids, batch->room * sizeof(ItemPointerData));
	batch->locations =
		resize(batch->locations, batch->room * sizeof(BlinkLocation));
	if (scan->wants_rows)
		batch->rows = resize(batch->rows,
							 batch->room * row_size(scan->mvbt.layout->leaf));
}

static void
scan_push(Scan *scan, NodeLink link)
{
	if (scan->stack_size == scan->stack_room)
	{
		scan->stack_room *= 2;
		scan->stack =
			repalloc(scan->stack, scan->stack_room * sizeof(NodeLink));
	}
	scan->stack[scan->stack_size++] = link;
}

typedef struct HeadSearch
{
	BlinkSearch blink;
	Scan *scan;
	bool is_sealed;
} HeadSearch;

static void
take_head_row(const Row *row, void *argument)
{
	HeadSearch *search = argument;
	Scan *scan = search->scan;
	const Layout *layout = scan->mvbt.layout;
	Period period = row_period(layout, row);
	Batch *batch = &scan->batch;

	if (!period_matches(&scan->search.time, &period) ||
		!key_periods_match(&scan->search, row))
		return;
	batch_reserve(scan, batch, batch->count + 1);
	batch->tids[batch->count] =
		row_tid(&scan->mvbt, row, search->blink.location.leaf);
	batch->locations[batch->count] = search->is_sealed
										 ? (BlinkLocation){InvalidBlockNumber}
										 : search->blink.location;
	if (scan->wants_rows)
		append_row_copy(layout->leaf, batch->rows, batch->count, row,
						CurrentMemoryContext);
	batch->count++;
}

/* Add a head's matches to the batch; false if it was dropped meanwhile. */
static bool
read_head(Scan *scan, Head head)
{
	const Search *wanted = &scan->search;
	HeadSearch search;
	BlinkTree tree;

	if (head.owner == 0 || head.first > wanted->time.window.high)
		return true;
	tree = mvbt_head_tree(&scan->mvbt, head);
	search =
		(HeadSearch){{&wanted->keys, wanted->time.window, wanted->skips_killed,
					  take_head_row, &search, scan->desc->xs_snapshot},
					 scan,
					 head.owner != scan->head.owner};
	return blink_search(&tree, &search.blink);
}

/*
 * Put the tops of the runs to read on the stack, and make the first batch of
 * all that matches in the heads.  Leaves the metapage pinned, and the scan in
 * the VACUUM interlock, unless nothing can match.
 *
 * If a head is converted and its pages are reused under us, nothing has been
 * returned yet, and we can simply start again.
 */
void
scan_start(Scan *scan)
{
	const Search *search = &scan->search;
	Head sealed;

	Assert(CurrentMemoryContext == scan->context);
	scan->stack_room = MAX_SCAN_TOPS;
	scan->stack = palloc(scan->stack_room * sizeof(NodeLink));
	if (search->keys.impossible ||
		!(search->time.finds_regular || search->time.finds_irregular))
		return;
	do
	{
		const MvbtMeta *meta = (const MvbtMeta *) store_lock_meta(
			&scan->mvbt.store, BUFFER_LOCK_SHARE, &scan->meta);

		scan->batch.count = scan->stack_size = 0;
		for (uint32 i = meta->nruns; i-- > 0;)
		{
			scan->stack_size += search_run(search, &meta->runs[i],
										   &scan->stack[scan->stack_size]);
			scan->may_lack_start |=
				meta->runs[i].first == PG_INT64_MIN &&
				search->time.box.start_min == -EDGE_INFINITY;
		}
		scan->head = meta->head;
		sealed = meta->sealed;
		compat_test_old_snapshot(scan->desc->xs_snapshot, scan->mvbt.index,
								 scan->meta);
		interlock_enter(&scan->interlock, scan->desc, &meta->store);
		LockBuffer(scan->meta, BUFFER_LOCK_UNLOCK);
	} while (!read_head(scan, sealed) || !read_head(scan, scan->head));
	scan->batch.from_heads = true;
}

/*
 * Fill a batch with what matches on a locked leaf.  The batch doesn't point
 * into the buffer, but "leaf" may point into the batch afterwards.
 */
void
scan_copy_leaf(Scan *scan, NodePage *leaf, Batch *batch)
{
	const RowType *type = leaf->columns.type;
	Matches matches;

	search_leaf(&scan->search, leaf, &matches);
	batch->count = batch->next = 0;
	batch_reserve(scan, batch, matches.count);
	batch->count = matches.count;
	batch->from_heads = false;
	batch->owner = leaf->tag.owner;
	for (int i = 0; i < matches.count; i++)
		batch->locations[i] =
			(BlinkLocation){leaf->columns.block, matches.rows[i]};
	if (!scan->wants_rows)
	{
		for (int i = 0; i < matches.count; i++)
			batch->tids[i] = leaf_tid(leaf, matches.rows[i]);
		return;
	}

	if (type->has_references && matches.count > 0)
	{
		if (batch->page == NULL)
			batch->page = palloc(BLCKSZ);
		node_move_to_copy(leaf, batch->page);
	}
	columns_get_rows(&leaf->columns, matches.rows, matches.count, batch->rows);
	for (int i = 0; i < matches.count; i++)
	{
		const Row *row = row_at(type, batch->rows, i);

		batch->tids[i] = row_tid(&scan->mvbt, row, leaf->columns.block);
	}
}

/*
 * node_lock, with the test for "snapshot too old".  A merge drops dead rows and
 * leaves the old run as it was, so only the metapage shows that a snapshot has
 * lost them.
 */
Buffer
scan_lock_node(Scan *scan, NodePage *node, NodeLink link)
{
	Buffer buffer = node_lock(node, &scan->mvbt, link);

	compat_test_old_snapshot(scan->desc->xs_snapshot, scan->mvbt.index, buffer);
	if (BufferIsValid(scan->meta))
		compat_test_old_snapshot(scan->desc->xs_snapshot, scan->mvbt.index,
								 scan->meta);
	return buffer;
}

static void
push_children(Scan *scan, const NodePage *directory)
{
	Matches matches;

	search_directory(&scan->search, directory, &matches);
	while (matches.count > 0)
		scan_push(scan, node_child(directory, matches.rows[--matches.count]));
}

static void
read_page(Scan *scan, NodeLink link)
{
	NodePage node;
	Buffer buffer = scan_lock_node(scan, &node, link);

	if (node_continuation(&node, &link))
		scan_push(scan, link);
	if (node.tag.level == 0)
		scan_copy_leaf(scan, &node, &scan->batch);
	else
	{
		push_children(scan, &node);
		directory_cache_offer(scan, &node);
	}
	UnlockReleaseBuffer(buffer);
}

/*
 * Go on, depth first, to a leaf with matches, and make them the scan's batch.
 * False if there is none.  No page is locked on entry or exit.
 */
bool
scan_read_next_leaf(Scan *scan)
{
	Assert(scan->killed == NIL);
	scan->batch.count = scan->batch.next = 0;
	while (scan->batch.count == 0 && scan->stack_size > 0)
	{
		NodeLink link = scan->stack[--scan->stack_size];
		const NodePage *copy =
			link.level > 0 ? directory_cache_find(scan, link) : NULL;

		if (copy)
			push_children(scan, copy);
		else if (scan->desc->parallel_scan == NULL || !link_begins_leaf(link) ||
				 scan_claims_leaf(scan))
			read_page(scan, link);
	}
	return scan->batch.count > 0;
}
