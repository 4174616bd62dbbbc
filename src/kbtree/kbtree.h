/*
 * kbtree.h
 *	  The kbtree access method, as the rest of the extension sees it.
 *
 * A kbtree is an ordered index on several columns that stores a shared prefix
 * once, and can search by any subset of its columns by skipping from one value
 * of the leading ones to the next.  docs/internals/kbtree.md has the whole
 * picture.
 *
 *	  handler.c		what the access method can do; am.h lists its entry points
 *	  build.c		CREATE INDEX
 *	  insert.c		adding a row
 *	  vacuum.c		removing dead rows
 *	  cost.c		what a scan costs
 *	  index.c		an open index: its row types and options
 *	  format.h		what is on disk
 *	  page/			reading, searching and writing one page
 *	  tree/			the pages as a B-link tree
 *	  scan/			index scans
 *	  inspect/		mvbt.verify, mvbt.stats, mvbt.pages and mvbt.draw
 */
#ifndef MVBT_KBTREE_H
#define MVBT_KBTREE_H

#include "access/genam.h"
#include "nodes/pathnodes.h"

#include "core/row/row.h"

/* The strategy of the operator that carries a row comparison to the scan */
#define KB_SEEK_STRATEGY 6

extern void kbtree_init(void);
extern bool is_kbtree_index(const IndexOptInfo *index);
extern const RowType *kbtree_current_row(IndexScanDesc desc, Row *row);
extern void kbtree_skip(IndexScanDesc desc, int ncolumns);

#endif /* MVBT_KBTREE_H */
