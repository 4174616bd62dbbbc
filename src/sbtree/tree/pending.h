/*
 * pending.h
 *	  The pending list: the entries of the rows that no fold has taken yet.
 *
 * A page has a header and then entries, each after its length.  Writers append
 * to the pages that are "open".  A page is closed when it is full or a fold
 * takes it.  Its header then has the bounds of its rows in time, by which
 * readers skip it.
 */
#ifndef MVBT_SBTREE_TREE_PENDING_H
#define MVBT_SBTREE_TREE_PENDING_H

#include "sbtree/tree/rows.h"

/* pending.c */
extern void pending_fill_page(Page image, Bytes entries);
extern Bytes pending_entries(const SbIndex *sb, Buffer buffer,
							 RowRange *bounds);
extern void pending_bounds(const SbIndex *sb, Buffer buffer, StringInfo to);
extern void pending_visit(const SbIndex *sb, const SbMeta *meta,
						  const PeriodBox *box, EntryVisitor visit,
						  void *argument);
extern BlockNumber pending_visit_page(const SbIndex *sb, BlockNumber block,
									  const PeriodBox *box, EntryVisitor visit,
									  void *argument);
extern int64 pending_count(const SbIndex *sb, const SbMeta *meta);
extern void pending_list_pages(const SbIndex *sb, const SbMeta *meta,
							   Blocks *pages);

/* append.c */
extern bool pending_append(const SbIndex *sb, Bytes entry);
extern void pending_close(const SbIndex *sb, BlockNumber block);
extern uint32 pending_seal(const SbIndex *sb);

#endif /* MVBT_SBTREE_TREE_PENDING_H */
