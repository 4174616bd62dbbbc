/*
 * rows.h
 *	  The tree of rows: the entries of a run's rows, by TID.
 *
 * They say what to subtract from the steps when a row is removed or a snapshot
 * can't see it.  The table can't, since it no longer has the values of a dead
 * row.
 */
#ifndef MVBT_SBTREE_TREE_ROWS_H
#define MVBT_SBTREE_TREE_ROWS_H

#include "access/genam.h"

#include "core/sort/sort.h"
#include "sbtree/tree/entry.h"
#include "sbtree/tree/node.h"

/* The flags of a RowRange: which kinds of period its rows have */
#define HAS_BOUNDS 0x01
#define HAS_EMPTY 0x02
#define HAS_NULL 0x04
#define HAS_REVERSED 0x08
#define IS_CLOSED 0x10	 /* of a pending page */
#define HAS_REMOVED 0x20 /* perhaps; see removal.c */

/* An inner entry: where its rows are, in the table and in time */
typedef struct RowRange
{
	ItemPointerData last;
	BlockNumber first_block;
	BlockNumber child;
	uint8 flags;
	Point starts[2]; /* the least and the greatest, if it HAS_BOUNDS */
	Point ends[2];
} RowRange;

typedef void (*EntryVisitor)(const Entry *entry, void *argument);

extern void bounds_read(Reader *reader, RowRange *range);
extern void bounds_write(StringInfo to, const RowRange *range);
extern void bounds_add_entry(const Entry *entry, void *range);
extern void range_read(RowRange *range, Bytes bytes, const Origin *origin);
extern bool range_meets(const RowRange *range, const PeriodBox *box);
extern void summarize_rows(void *unused, const Origin *origin, int level,
						   const Bytes *entries, int count, StringInfo parent);
extern void rows_visit_flagged(const SbIndex *sb, Root root, uint8 flags,
							   EntryVisitor visit, void *argument);
extern void rows_visit(const SbIndex *sb, Root root, EntryVisitor visit,
					   void *argument);
extern void rows_add_change(EventSort *changes, const Entry *entry, int sign);
extern Root rows_fold(const SbIndex *sb, Root root, EventSort *changes,
					  Blocks *replaced);

/* removal.c */
extern int64 remove_dead_rows(const SbIndex *sb,
							  IndexBulkDeleteCallback is_dead, void *argument);
extern bool has_removed_rows(const SbIndex *sb, Root root);
extern int64 visit_removed_rows(const SbIndex *sb, Root root,
								EntryVisitor visit, void *argument);

#endif /* MVBT_SBTREE_TREE_ROWS_H */
