/*
 * verifynode.c
 *	  Checking the invariants of one node of a run, for mvbt.verify.
 */
#include "postgres.h"

#include "mvbt/inspect/inspect.h"

/* The number of entries that are alive changes by this much at an instant. */
typedef struct Event
{
	int64 time;
	int change;
} Event;

/* The vector filter must find a row when asked for exactly its time. */
static void
verify_filter(const CheckedNode *node, const NodePage *page, int column)
{
	const ColumnHeader *header = &page->columns.headers[column];

	for (int row = 0; header->filter != 0 && row < page->columns.nrows; row++)
	{
		int64 value = column_int(&page->columns, column, row);
		uint32 mask[COLUMNS_MASK_WORDS];

		mask[row / 32] = 1U << row % 32;
		column_narrow(&page->columns, column, (Span){value, value}, row / 32,
					  row / 32 + 1, mask);
		require_of(node, mask[row / 32] != 0,
				   "codes must rise with their values");
	}
}

static CheckedEntry
decode_entry(const CheckedNode *node, const NodePage *page, int row)
{
	const RowType *type = page->columns.type;
	CheckedEntry entry = {.row = palloc(row_size(type))};
	Period period;

	columns_get(&page->columns, row, 0, type->ncolumns, entry.row);
	if (page->tag.level > 0)
	{
		entry.life = child_life(page, row);
		entry.child = node_child(page, row);
		return entry;
	}
	period = leaf_period(page, row);
	require_of(node, period_is_regular(&period) != node->link.in_side_list,
			   "the side list must hold the irregular periods, and no others");
	entry.life = node->link.in_side_list
					 ? node->life
					 : (Span){period.start, period_last(&period)};
	entry.is_removed = leaf_is_removed(page, row);
	entry.is_killed = leaf_is_killed(page, row);
	return entry;
}

/*
 * Copy and decode all pages of a node, in the current context, and check each
 * by itself.  Leaves no lock or pin.
 */
void
verify_load(CheckedNode *node, const Mvbt *mvbt, NodeLink link)
{
	List *pages = NIL;
	NodePage *page;
	ListCell *cell;

	*node = (CheckedNode){.mvbt = mvbt, .link = link};
	do
	{
		page = palloc(sizeof(NodePage));
		node_copy(page, mvbt, link, palloc(BLCKSZ));
		pages = lcons(page, pages);
		node->nentries += page->columns.nrows;
	} while (node_continuation(page, &link));

	node->header = page->header;
	node->life = (Span){page->header->first, page->header->last};
	node->npages = list_length(pages);
	node->entries = palloc(node->nentries * sizeof(CheckedEntry));
	node->nentries = 0;
	foreach(cell, pages)
	{
		page = lfirst(cell);
		require_of(node,
				   page->columns.nrows > 0 &&
					   page->header->first == node->life.low &&
					   page->header->last == node->life.high,
				   "all pages of a node must have entries, and its life");
		for (int i = 0; i < page->columns.type->ncolumns; i++)
			verify_filter(node, page, i);
		for (int row = 0; row < page->columns.nrows; row++)
			node->entries[node->nentries++] = decode_entry(node, page, row);
	}
}

/* The entry that led here is NULL at the top. */
static void
verify_keys(const CheckedNode *node, const Row *entry)
{
	const Layout *layout = node->mvbt->layout;
	int high = node->link.level > 0 ? layout->nkeys : 0;

	for (int i = 0; i < node->nentries; i++)
	{
		const Row *row = node->entries[i].row;

		require_of(node,
				   i == 0 || node->link.level >= ROOTS_LEVEL ||
					   mvbt_compare_keys(layout, node->entries[i - 1].row, 0,
										 row, 0) <= 0,
				   "entries must be in key order");
		require_of(node,
				   entry == NULL ||
					   (mvbt_compare_keys(layout, entry, 0, row, 0) <= 0 &&
						mvbt_compare_keys(layout, row, high, entry,
										  layout->nkeys) <= 0),
				   "keys must lie within those of the node's entry");
	}
}

/* Children that are alive together may share a key only at their borders. */
static void
verify_tiling(const CheckedNode *node)
{
	const Layout *layout = node->mvbt->layout;

	for (int i = 0; i < node->nentries; i++)
	{
		const CheckedEntry *left = &node->entries[i];

		require_of(node, left->child.level == node->link.level - 1,
				   "all leaves of a root must be at one depth");
		for (int j = i + 1; j < node->nentries; j++)
		{
			if (!spans_meet(left->life, node->entries[j].life))
				continue;
			require_of(node,
					   mvbt_compare_keys(layout, left->row, layout->nkeys,
										 node->entries[j].row, 0) <= 0,
					   "children that are alive together must not overlap");
		}
	}
}

static int
compare_events(const void *a, const void *b)
{
	int64 x = ((const Event *) a)->time;
	int64 y = ((const Event *) b)->time;

	return (x > y) - (x < y);
}

static void
verify_version_conditions(const CheckedNode *node, bool is_root)
{
	Event *events = palloc(2 * node->nentries * sizeof(Event));
	int weak = node->header->weak;
	int least = is_root ? (node->link.level > 0 ? 2 : 0) : weak;
	int nevents = 0;
	int nlive = 0;

	for (int i = 0; i < node->nentries; i++)
	{
		Span life = node->entries[i].life;

		if (life.low <= node->life.low)
			nlive++;
		else
			events[nevents++] = (Event){life.low, 1};
		if (life.high < node->life.high)
			events[nevents++] = (Event){life.high + 1, -1};
	}
	require_of(node,
			   (weak >= 2 || (weak == 0 && node->link.level == 0)) &&
				   node->header->capacity >= 5 * weak &&
				   nlive >= (is_root ? least : 2 * weak) &&
				   nlive <= node->header->capacity - weak,
			   "a node must be born with 2d to B - d entries (strong version "
			   "condition)");

	qsort(events, nevents, sizeof(Event), compare_events);
	for (int i = 0; i < nevents; i++)
	{
		nlive += events[i].change;
		require_of(node,
				   nlive >= least || (i + 1 < nevents &&
									  events[i + 1].time == events[i].time),
				   "a node must have d live entries at all its instants (weak "
				   "version condition)");
	}
}

/*
 * Check a loaded node's keys, lives and version conditions.  "entry" is the row
 * that led to it, or NULL at a run's top.  A root may have fewer live entries.
 */
void
verify_node(const CheckedNode *node, const Row *entry, bool is_root)
{
	const Layout *layout = node->mvbt->layout;
	bool is_versioned =
		!node->link.in_side_list && node->link.level < ROOTS_LEVEL;

	require_of(node,
			   entry == NULL ||
				   (entry_life(layout, entry).low == node->life.low &&
					entry_life(layout, entry).high == node->life.high),
			   "a node must have the life that its entry gives");
	require_of(node,
			   !node->link.in_side_list || (node->life.low == PG_INT64_MIN &&
											node->life.high == PG_INT64_MAX),
			   "the side list must be alive at all times");
	for (int i = 0; i < node->nentries; i++)
	{
		Span life = node->entries[i].life;

		require_of(node,
				   is_versioned ? spans_meet(life, node->life)
								: life.low >= node->life.low &&
									  life.high <= node->life.high,
				   "entries must be alive with their node");
	}
	verify_keys(node, entry);
	if (node->link.level > 0 && node->link.level < ROOTS_LEVEL)
		verify_tiling(node);
	if (is_versioned)
		verify_version_conditions(node, is_root);
}
