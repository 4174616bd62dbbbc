/*
 * node.h
 *	  Reading and writing the pages of a run.
 *
 * A node is a leaf or a directory (an inner node) of any of a run's three
 * trees.  It is one page, unless its entries are unusually large.  Pages store
 * their rows column by column.
 */
#ifndef MVBT_MVBT_RUN_NODE_H
#define MVBT_MVBT_RUN_NODE_H

#include "core/row/row.h"
#include "mvbt/index.h"

/* The way to a page, and what must be found there */
typedef struct NodeLink
{
	BlockNumber block;
	uint32 owner;
	uint16 most_following; /* limit to the page's nfollowing */
	uint8 level;
	bool in_side_list;
} NodeLink;

/* A page that has been checked; locked, or else a private copy */
typedef struct NodePage
{
	const Layout *layout;
	const NodeHeader *header;
	PageTag tag;
	Columns columns;
} NodePage;

/* All that is written about a node, other than its entries */
typedef struct NodeShape
{
	uint8 kind;
	uint8 level;
	Span life;
	int weak; /* d and B, as in NodeHeader; 0 outside the MVBT */
	int capacity;
} NodeShape;

/* Bytes for the columns of a page, and the marks for each row of a leaf */
#define NODE_ROOM (COLUMNS_END - NODE_MARKS_OFFSET - sizeof(RowMarks))

/* Do these rows fit one page, with two bits of marks each? */
static inline bool
node_has_room(const ColumnFit *fit)
{
	return fit->nrows <= COLUMNS_MAX_ROWS &&
		   fit_size(fit) + fit->nrows / 4 <= NODE_ROOM;
}

/* What is left of NODE_ROOM after the columns' headers and two filters */
static inline Size
node_room_for_rows(const RowType *type)
{
	return NODE_ROOM - type->ncolumns * (sizeof(ColumnHeader) + 2) -
		   2 * (sizeof(ColumnFilter) + MAXIMUM_ALIGNOF);
}

/* The link to a node's first page */
static inline NodeLink
link_to_top(uint32 owner, TreeTop top, bool in_side_list)
{
	return (NodeLink){top.block, owner, PG_UINT16_MAX, top.level, in_side_list};
}

/* The link to the top of a run's MVBT: its root directory, or its only root */
static inline NodeLink
link_to_mvbt(const Run *run)
{
	return link_to_top(run->owner, run->top, false);
}

static inline NodeLink
link_to_side_list(const Run *run)
{
	return link_to_top(run->owner, run->side, true);
}

/* Does it lead to a leaf's first page, and not to one that follows? */
static inline bool
link_begins_leaf(NodeLink link)
{
	return link.level == 0 && link.most_following == PG_UINT16_MAX;
}

static inline bool
leaf_is_removed(const NodePage *leaf, int row)
{
	return (leaf->header->marks[row / 32].removed >> row % 32 & 1) != 0;
}

static inline bool
leaf_is_killed(const NodePage *leaf, int row)
{
	return (leaf->header->marks[row / 32].killed >> row % 32 & 1) != 0;
}

static inline void
marks_set_killed(RowMarks *marks, int row)
{
	marks[row / 32].killed |= 1U << row % 32;
}

static inline int64
leaf_field(const NodePage *leaf, int field, int row)
{
	return column_int(&leaf->columns, leaf_column(leaf->layout, field), row);
}

static inline int64
entry_field(const NodePage *directory, int field, int row)
{
	return column_int(&directory->columns,
					  entry_column(directory->layout, field), row);
}

/* The instants that a child serves */
static inline Span
child_life(const NodePage *directory, int row)
{
	return (Span){entry_field(directory, ENTRY_FIRST, row),
				  entry_field(directory, ENTRY_LAST, row)};
}

static inline Period
leaf_period(const NodePage *leaf, int row)
{
	return (Period){leaf_field(leaf, LEAF_START, row),
					leaf_field(leaf, LEAF_END, row),
					leaf_field(leaf, LEAF_FLAGS, row)};
}

static inline ItemPointerData
leaf_tid(const NodePage *leaf, int row)
{
	return page_make_tid(leaf->columns.index, leaf->columns.block,
						 leaf_field(leaf, LEAF_BLOCK, row),
						 leaf_field(leaf, LEAF_OFFSET, row));
}

/* Is this the row's first copy, in the leaf that was alive when it began? */
static inline bool
leaf_has_original(const NodePage *leaf, int row)
{
	return leaf_field(leaf, LEAF_START, row) >= leaf->header->first;
}

/* node.c */
extern void node_open(NodePage *node, const Mvbt *mvbt, BlockNumber block,
					  Page page);
extern Buffer node_lock(NodePage *node, const Mvbt *mvbt, NodeLink link);
extern void node_copy(NodePage *node, const Mvbt *mvbt, NodeLink link,
					  char *copy);
extern void node_copy_in_chain(NodePage *node, const Mvbt *mvbt, const Run *run,
							   BlockNumber block, BufferAccessStrategy strategy,
							   char *copy);
extern void node_move_to_copy(NodePage *node, char *copy);
extern NodeLink node_child(const NodePage *directory, int row);
extern bool node_continuation(const NodePage *node, NodeLink *link);

/* nodewrite.c */
extern void leaf_add_marks(const Mvbt *mvbt, Buffer buffer,
						   const RowMarks *marks);
extern bool leaf_kill(const Mvbt *mvbt, uint32 owner, BlockNumber block,
					  const RowMarks *marks);

extern TreeTop node_write(const Mvbt *mvbt, Run *run, const NodeShape *shape,
						  const ColumnCoding *codings, const Row *const *rows,
						  int nrows);
extern TreeTop node_write_array(const Mvbt *mvbt, Run *run,
								const NodeShape *shape, const Row *rows,
								int nrows);

#endif /* MVBT_MVBT_RUN_NODE_H */
