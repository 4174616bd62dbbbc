/*
 * order.c
 *	  A scan that returns its rows in order, by a best-first search.
 *
 * One priority queue holds two kinds of item.  A page that is yet to be read is
 * there under the least sort key that a row below it could have.  The matches
 * of a leaf that has been read are there under the sort key of the next of
 * them.  So a row at the front of the queue is the next of all.  All of this
 * runs in the scan's memory context.
 */
#include "postgres.h"

#include "lib/pairingheap.h"
#include "miscadmin.h"

#include "mvbt/scan/scan.h"

/* Where a row, or at the earliest a page's rows, come in the order */
typedef struct SortKey
{
	const Row *keys; /* NULL for before all */
	int offset;		 /* of the keys in that row */
	Edge start;		 /* the start, negated if it descends */
} SortKey;

/* A page or a batch of rows; the latter if "sorted" is set */
typedef struct QueueItem
{
	pairingheap_node node;
	SortKey sort_key;
	NodeLink link; /* for a page that is yet to be read, */
	Row *entry;	   /* with a copy of its entry */
	Batch batch;   /* for rows */
	int *sorted;   /* the batch's positions, in order */
} QueueItem;

struct OrderedScan
{
	Scan *scan;
	ScanOrder order;
	pairingheap *queue;
	QueueItem *current; /* whose row was returned last; not in the queue */
	RowFilter filter;	/* or NULL */
	void *argument;
};

static int
compare_sort_keys(const OrderedScan *ordered, const SortKey *a,
				  const SortKey *b)
{
	const RowType *type = ordered->scan->mvbt.layout->leaf;
	const ScanOrder *order = &ordered->order;

	if (order->nkeys > 0 && (a->keys == NULL || b->keys == NULL))
		return (a->keys != NULL) - (b->keys != NULL);
	for (int i = order->first_key; i < order->first_key + order->nkeys; i++)
	{
		int sign = cell_compare(&type->columns[i], a->keys, a->offset + i,
								b->keys, b->offset + i);

		if (sign != 0)
			return (sign > 0) == order->keys_descend ? -1 : 1;
	}
	return (a->start > b->start) - (a->start < b->start);
}

/*
 * A pairing heap gives its greatest item first, so this is the reverse of the
 * scan's order.  Rows win ties, so that pages can stay unread.
 */
static int
compare_items(const pairingheap_node *a, const pairingheap_node *b,
			  void *argument)
{
	const QueueItem *x = pairingheap_const_container(QueueItem, node, a);
	const QueueItem *y = pairingheap_const_container(QueueItem, node, b);
	int sign = compare_sort_keys(argument, &y->sort_key, &x->sort_key);

	return sign != 0 ? sign : (x->sorted != NULL) - (y->sorted != NULL);
}

static Edge
sort_key_start(const ScanOrder *order, int64 start, bool is_null)
{
	if (!order->by_start)
		return 0;
	if (is_null)
		return order->null_starts_first ? -EDGE_INFINITY : EDGE_INFINITY;
	return order->start_descends ? -(Edge) start : start;
}

static SortKey
row_sort_key(const OrderedScan *ordered, const Batch *batch, int position)
{
	const Layout *layout = ordered->scan->mvbt.layout;
	const Row *row = row_at(layout->leaf, batch->rows, position);
	Period period = row_period(layout, row);

	return (SortKey){
		row, 0,
		sort_key_start(&ordered->order, period.start,
					   period.flags &
						   (PERIOD_NO_START | PERIOD_EMPTY | PERIOD_NULL))};
}

/*
 * The least SortKey.start of the rows below a link.
 *
 * A page yields rows that start within its life, and those that start earlier
 * too if it was alive when the window began.  Only the latter can lack a start,
 * but going back in time any directory may lead to them.
 */
static Edge
earliest_start(const OrderedScan *ordered, NodeLink link, Span life)
{
	const ScanOrder *order = &ordered->order;
	const PeriodSearch *time = &ordered->scan->search.time;
	bool has_earlier = life.low <= time->window.low ||
					   (order->start_descends && link.level > 0);

	if (link.in_side_list || (has_earlier && !order->start_descends) ||
		(has_earlier && order->null_starts_first &&
		 ordered->scan->may_lack_start))
		return order->by_start ? -EDGE_INFINITY : 0;
	return sort_key_start(order, order->start_descends ? life.high : life.low,
						  false);
}

static SortKey
entry_sort_key(const OrderedScan *ordered, NodeLink link, const Row *entry)
{
	const Layout *layout = ordered->scan->mvbt.layout;
	const KeySearch *keys = &ordered->scan->search.keys;
	const ScanOrder *order = &ordered->order;
	Span life = entry_life(layout, entry);
	SortKey sort_key = {entry, order->keys_descend ? layout->nkeys : 0,
						earliest_start(ordered, link, life)};

	/* Later keys tell nothing unless the earlier ones are the search's. */
	if (order->first_key > keys->npinned ||
		(order->first_key > 0 &&
		 (order->keys_descend ? key_is_after(keys, entry, sort_key.offset)
							  : key_is_before(keys, entry, sort_key.offset))))
		sort_key.keys = NULL;
	return sort_key;
}

/* Queue a page under its entry's bounds; a run's top has none, and is first. */
static void
queue_page(OrderedScan *ordered, NodeLink link, const Row *entry)
{
	const RowType *type = ordered->scan->mvbt.layout->directory;
	QueueItem *item = palloc0(sizeof(QueueItem));

	item->link = link;
	item->sort_key.start = -EDGE_INFINITY;
	if (entry)
	{
		item->entry = palloc(row_size(type));
		row_copy(type, item->entry, entry, NULL, CurrentMemoryContext);
		item->sort_key = entry_sort_key(ordered, link, item->entry);
	}
	pairingheap_add(ordered->queue, &item->node);
}

typedef struct BatchOrder
{
	const OrderedScan *ordered;
	const Batch *batch;
} BatchOrder;

static int
compare_positions(const void *a, const void *b, void *argument)
{
	const BatchOrder *by = argument;
	SortKey x = row_sort_key(by->ordered, by->batch, *(const int *) a);
	SortKey y = row_sort_key(by->ordered, by->batch, *(const int *) b);

	return compare_sort_keys(by->ordered, &x, &y);
}

static void
free_item(const OrderedScan *ordered, QueueItem *item)
{
	const RowType *type = ordered->scan->mvbt.layout->directory;
	void *parts[] = {item->batch.tids, item->batch.locations, item->batch.rows,
					 item->batch.page, item->sorted,		  item->entry};

	for (int i = 0; item->entry && i < type->ncolumns; i++)
		if (!type->columns[i].by_value && !row_is_null(item->entry, i))
			pfree(DatumGetPointer(item->entry->values[i]));
	for (Size i = 0; i < lengthof(parts); i++)
		if (parts[i])
			pfree(parts[i]);
	pfree(item);
}

static bool
passes_filter(const OrderedScan *ordered, const Batch *batch, int position)
{
	return ordered->filter == NULL ||
		   ordered->filter(
			   row_at(ordered->scan->mvbt.layout->leaf, batch->rows, position),
			   ordered->argument);
}

/* Queue a batch under its next row, or free it if it has none. */
static void
queue_rows(OrderedScan *ordered, QueueItem *item)
{
	Batch *batch = &item->batch;

	if (item->sorted == NULL && batch->count > 0)
	{
		int count = 0;

		item->sorted = palloc(batch->count * sizeof(int));
		for (int i = 0; i < batch->count; i++)
			if (passes_filter(ordered, batch, i))
				item->sorted[count++] = i;
		batch->count = count;
		qsort_arg(item->sorted, count, sizeof(int), compare_positions,
				  &(BatchOrder){ordered, batch});
	}
	if (batch->next == batch->count)
	{
		free_item(ordered, item);
		return;
	}
	item->sort_key = row_sort_key(ordered, batch, item->sorted[batch->next]);
	pairingheap_add(ordered->queue, &item->node);
}

/* Replace a page's item by items for its children, or for its rows. */
static void
read_page(OrderedScan *ordered, QueueItem *item)
{
	Scan *scan = ordered->scan;
	NodePage node;
	Buffer buffer = scan_lock_node(scan, &node, item->link);
	NodeLink link;
	Matches matches;
	RowSpace entry;

	if (node_continuation(&node, &link))
		queue_page(ordered, link, item->entry);
	matches.count = 0;
	if (node.tag.level == 0)
		scan_copy_leaf(scan, &node, &item->batch);
	else
		search_directory(&scan->search, &node, &matches);
	for (int i = 0; i < matches.count; i++)
	{
		columns_get(&node.columns, matches.rows[i], 0,
					node.columns.type->ncolumns, &entry.row);
		queue_page(ordered, node_child(&node, matches.rows[i]), &entry.row);
	}
	UnlockReleaseBuffer(buffer);
	queue_rows(ordered, item);
}

/*
 * Begin an ordered scan with what scan_start has left: the batch of the heads'
 * rows, and the runs' tops on the stack.
 */
OrderedScan *
ordered_begin(Scan *scan, ScanOrder order)
{
	OrderedScan *ordered = palloc0(sizeof(OrderedScan));
	QueueItem *heads = palloc0(sizeof(QueueItem));

	Assert(scan->wants_rows);
	ordered->scan = scan;
	ordered->order = order;
	ordered->queue = pairingheap_allocate(compare_items, ordered);
	heads->batch = scan->batch;
	scan->batch = (Batch){0};
	queue_rows(ordered, heads);
	while (scan->stack_size > 0)
		queue_page(ordered, scan->stack[--scan->stack_size], NULL);
	return ordered;
}

/*
 * Make the next row a batch of one, which is valid until the next call.  False
 * if there is none.  No page is locked on entry or exit.
 */
bool
ordered_next(OrderedScan *ordered)
{
	Scan *scan = ordered->scan;

	Assert(scan->killed == NIL);
	if (ordered->current)
		queue_rows(ordered, ordered->current);
	ordered->current = NULL;
	scan->batch = (Batch){0};

	while (!pairingheap_is_empty(ordered->queue))
	{
		QueueItem *first = pairingheap_container(
			QueueItem, node, pairingheap_remove_first(ordered->queue));
		int position;

		if (first->sorted == NULL)
		{
			read_page(ordered, first);
			continue;
		}
		position = first->sorted[first->batch.next++];
		if (!passes_filter(ordered, &first->batch, position))
		{
			queue_rows(ordered, first);
			continue;
		}
		scan->batch.count = 1;
		scan->batch.from_heads = first->batch.from_heads;
		scan->batch.owner = first->batch.owner;
		scan->batch.locations = &first->batch.locations[position];
		scan->batch.tids = &first->batch.tids[position];
		scan->batch.rows =
			row_at(scan->mvbt.layout->leaf, first->batch.rows, position);
		ordered->current = first;
		return true;
	}
	return false;
}

/* Fill in the row that an ordered scan returned last, and give its type. */
const RowType *
mvbt_current_row(IndexScanDesc desc, Row *row)
{
	const Scan *scan = desc->opaque;

	Assert(scan->ordered != NULL);
	memcpy(row, scan->batch.rows, row_size(scan->mvbt.layout->leaf));
	return scan->mvbt.layout->leaf;
}

/* The start of one of a scan's rows; -EDGE_INFINITY if it has none. */
Edge
mvbt_start_of(IndexScanDesc desc, const Row *row)
{
	Period period = row_period(((Scan *) desc->opaque)->mvbt.layout, row);

	return period.flags & (PERIOD_NO_START | PERIOD_EMPTY | PERIOD_NULL)
			   ? -EDGE_INFINITY
			   : period.start;
}

/*
 * Have an ordered scan that has begun leave out the rows that fail a test,
 * until it starts again.  A row may be tested early, and more than once.
 */
void
mvbt_filter_rows(IndexScanDesc desc, RowFilter filter, void *argument)
{
	OrderedScan *ordered = ((Scan *) desc->opaque)->ordered;

	ordered->filter = filter;
	ordered->argument = argument;
}
