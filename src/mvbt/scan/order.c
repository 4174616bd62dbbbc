/*
 * order.c
 *	  A scan that returns its rows in order.
 *
 * A best-first search.  One queue holds the pages that are yet to be read, each
 * under the earliest place in the order that a row below it could have, and the
 * leaves that have been read, each under its next row.  A row at the front of
 * the queue is the next of all.  All of this runs in the scan's memory context.
 */
#include "postgres.h"

#include "lib/pairingheap.h"
#include "miscadmin.h"

#include "mvbt/scan/scan.h"

/* Where a row, or at the earliest a page's rows, come in the order */
typedef struct Place
{
	const Row *keys; /* NULL for before all */
	int offset;		 /* of the keys in that row */
	Edge start;		 /* the start, negated if it descends */
} Place;

typedef struct Waiting
{
	pairingheap_node node;
	Place place;
	NodeLink link; /* for a page that is yet to be read, */
	Row *entry;	   /* with a copy of its entry */
	Batch batch;   /* for rows */
	int *sorted;   /* the batch's positions, in order */
} Waiting;

struct OrderedScan
{
	Scan *scan;
	ScanOrder order;
	pairingheap *queue;
	Waiting *current; /* whose row was returned last; not in the queue */
};

static int
compare_places(const OrderedScan *ordered, const Place *a, const Place *b)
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

/* The greatest comes first.  Rows win ties, so pages can stay unread. */
static int
compare_waiting(const pairingheap_node *a, const pairingheap_node *b,
				void *argument)
{
	const Waiting *x = pairingheap_const_container(Waiting, node, a);
	const Waiting *y = pairingheap_const_container(Waiting, node, b);
	int sign = compare_places(argument, &y->place, &x->place);

	return sign != 0 ? sign : (x->sorted != NULL) - (y->sorted != NULL);
}

static Edge
place_of_start(const ScanOrder *order, int64 start, bool is_null)
{
	if (!order->by_start)
		return 0;
	if (is_null)
		return order->null_starts_first ? -EDGE_INFINITY : EDGE_INFINITY;
	return order->start_descends ? -(Edge) start : start;
}

static Place
place_of_row(const OrderedScan *ordered, const Batch *batch, int position)
{
	const Layout *layout = ordered->scan->mvbt.layout;
	const Row *row = row_at(layout->leaf, batch->rows, position);
	Period period = row_period(layout, row);

	return (Place){row, 0,
				   place_of_start(&ordered->order, period.start,
								  period.flags & (PERIOD_NO_START |
												  PERIOD_EMPTY | PERIOD_NULL))};
}

/*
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
	return place_of_start(order, order->start_descends ? life.high : life.low,
						  false);
}

static Place
place_of_entry(const OrderedScan *ordered, NodeLink link, const Row *entry)
{
	const Layout *layout = ordered->scan->mvbt.layout;
	const KeySearch *keys = &ordered->scan->search.keys;
	const ScanOrder *order = &ordered->order;
	Span life = {row_int(entry, entry_column(layout, ENTRY_FIRST)),
				 row_int(entry, entry_column(layout, ENTRY_LAST))};
	Place place = {entry, order->keys_descend ? layout->nkeys : 0,
				   earliest_start(ordered, link, life)};

	/* Later keys tell nothing unless the earlier ones are the search's. */
	if (order->first_key > keys->npinned ||
		(order->first_key > 0 &&
		 (order->keys_descend ? key_is_after(keys, entry, place.offset)
							  : key_is_before(keys, entry, place.offset))))
		place.keys = NULL;
	return place;
}

static void
queue_page(OrderedScan *ordered, NodeLink link, const Row *entry)
{
	const RowType *type = ordered->scan->mvbt.layout->directory;
	Waiting *waiting = palloc0(sizeof(Waiting));

	waiting->link = link;
	waiting->place.start = -EDGE_INFINITY;
	if (entry)
	{
		waiting->entry = palloc(row_size(type));
		row_copy(type, waiting->entry, entry, NULL, CurrentMemoryContext);
		waiting->place = place_of_entry(ordered, link, waiting->entry);
	}
	pairingheap_add(ordered->queue, &waiting->node);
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
	Place x = place_of_row(by->ordered, by->batch, *(const int *) a);
	Place y = place_of_row(by->ordered, by->batch, *(const int *) b);

	return compare_places(by->ordered, &x, &y);
}

static void
free_waiting(const OrderedScan *ordered, Waiting *waiting)
{
	const RowType *type = ordered->scan->mvbt.layout->directory;
	void *parts[] = {waiting->batch.tids, waiting->batch.places,
					 waiting->batch.rows, waiting->batch.page,
					 waiting->sorted,	  waiting->entry};

	for (int i = 0; waiting->entry && i < type->ncolumns; i++)
		if (!type->columns[i].by_value && !row_is_null(waiting->entry, i))
			pfree(DatumGetPointer(waiting->entry->values[i]));
	for (Size i = 0; i < lengthof(parts); i++)
		if (parts[i])
			pfree(parts[i]);
	pfree(waiting);
}

/* Queue a batch under its next row, or free it if it has none. */
static void
queue_rows(OrderedScan *ordered, Waiting *waiting)
{
	Batch *batch = &waiting->batch;

	if (batch->next == batch->count)
	{
		free_waiting(ordered, waiting);
		return;
	}
	if (waiting->sorted == NULL)
	{
		waiting->sorted = palloc(batch->count * sizeof(int));
		for (int i = 0; i < batch->count; i++)
			waiting->sorted[i] = i;
		qsort_arg(waiting->sorted, batch->count, sizeof(int), compare_positions,
				  &(BatchOrder){ordered, batch});
	}
	waiting->place = place_of_row(ordered, batch, waiting->sorted[batch->next]);
	pairingheap_add(ordered->queue, &waiting->node);
}

static void
read_page(OrderedScan *ordered, Waiting *waiting)
{
	Scan *scan = ordered->scan;
	NodePage node;
	Buffer buffer = scan_lock_node(scan, &node, waiting->link);
	NodeLink link;
	Matches matches;
	RowSpace entry;

	if (node_continuation(&node, &link))
		queue_page(ordered, link, waiting->entry);
	matches.count = 0;
	if (node.tag.level == 0)
		scan_copy_leaf(scan, &node, &waiting->batch);
	else
		search_directory(&scan->search, &node, &matches);
	for (int i = 0; i < matches.count; i++)
	{
		columns_get(&node.columns, matches.rows[i], 0,
					node.columns.type->ncolumns, &entry.row);
		queue_page(ordered, node_child(&node, matches.rows[i]), &entry.row);
	}
	UnlockReleaseBuffer(buffer);
	queue_rows(ordered, waiting);
}

/* Take over what scan_start has left: the heads' rows, and the runs' tops. */
OrderedScan *
ordered_begin(Scan *scan, ScanOrder order)
{
	OrderedScan *ordered = palloc0(sizeof(OrderedScan));
	Waiting *heads = palloc0(sizeof(Waiting));

	ordered->scan = scan;
	ordered->order = order;
	ordered->queue = pairingheap_allocate(compare_waiting, ordered);
	heads->batch = scan->batch;
	scan->batch = (Batch){0};
	queue_rows(ordered, heads);
	while (scan->npending > 0)
		queue_page(ordered, scan->pending[--scan->npending], NULL);
	return ordered;
}

/* Make the next row the scan's batch.  False if there is none. */
bool
ordered_next(OrderedScan *ordered)
{
	Scan *scan = ordered->scan;

	if (ordered->current)
		queue_rows(ordered, ordered->current);
	ordered->current = NULL;
	scan->batch = (Batch){0};

	while (!pairingheap_is_empty(ordered->queue))
	{
		Waiting *first = pairingheap_container(
			Waiting, node, pairingheap_remove_first(ordered->queue));
		int position;

		if (first->sorted == NULL)
		{
			read_page(ordered, first);
			continue;
		}
		position = first->sorted[first->batch.next++];
		scan->batch.count = 1;
		scan->batch.from_heads = first->batch.from_heads;
		scan->batch.owner = first->batch.owner;
		scan->batch.places = &first->batch.places[position];
		scan->batch.tids = &first->batch.tids[position];
		scan->batch.rows =
			row_at(scan->mvbt.layout->leaf, first->batch.rows, position);
		ordered->current = first;
		return true;
	}
	return false;
}
