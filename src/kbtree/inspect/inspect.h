/*
 * inspect.h
 *	  Checking and describing a kbtree.  The entry points are declared in
 *	  ../am.h.
 *
 *	  verify.c		mvbt.verify: how the pages fit together, and with the table
 *	  verifypage.c	the rules that hold within one page
 *	  describe.c	mvbt.stats, mvbt.pages and mvbt.kbtree_levels
 *	  draw.c		mvbt.draw
 */
#ifndef MVBT_KBTREE_INSPECT_H
#define MVBT_KBTREE_INSPECT_H

#include "kbtree/page/page.h"

/*
 * A row or a separator, whose key columns and TID are low marks from length on
 */
typedef struct Key
{
	int length;
	RowSpace space;
} Key;

/* verifypage.c */
extern void key_of_row(const Trie *trie, int number, Key *key);
extern int key_common_length(const RowType *type, const Key *a, const Key *b);
extern int key_order(const RowType *type, const Key *a, const Key *b);
extern void verify_page(const Trie *trie);

#endif /* MVBT_KBTREE_INSPECT_H */
