/*
 * index.h
 *	  An open kbtree index: the types of its rows, and its options.
 */
#ifndef MVBT_KBTREE_INDEX_H
#define MVBT_KBTREE_INDEX_H

#include "kbtree/format.h"

/* What an index's definition implies.  It lasts while the index is open. */
typedef struct KbTree
{
	Store store;
	int nkeys;			 /* also the tier of the TID */
	RowType *leaf;		 /* keys, TID, INCLUDE columns */
	RowType *directory;	 /* keys, TID, the child's block */
	Size max_row_size;	 /* packed; any three such rows fit a page */
	bool format_checked; /* the metapage has been found good */
} KbTree;

extern KbTree *kb_tree(Relation index);
extern KbTree *kb_checked_tree(Relation index);
extern void kb_form_row(Relation index, ItemPointer tid, const Datum *values,
						const bool *is_null, Row *row);
extern bytea *kbtree_options(Datum options, bool validate);
extern int kb_page_rows(const KbTree *tree);
extern Size kb_fill_size(const KbTree *tree);

#endif /* MVBT_KBTREE_INDEX_H */
