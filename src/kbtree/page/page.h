/*
 * page.h
 *	  One page of a kbtree: reading it, searching it, and making a new image.
 *
 * Nothing in this folder takes a lock or does I/O.  The caller keeps the page
 * from changing, by a lock or by working on a copy.  ../format.h has the
 * layout.
 *
 *	  trie.c		opening a page, and reading the rows of its trie
 *	  tail.c		the rows that a leaf has taken since its trie was written
 *	  probe.c		finding a point of the key order
 *	  builder.c		a page builder: rows in memory, where they can be changed
 *	  prepare.c		sorting a builder's dictionaries, finding shared prefixes
 *	  encode.c		choosing split points, and writing a builder's rows as pages
 */
#ifndef MVBT_KBTREE_PAGE_H
#define MVBT_KBTREE_PAGE_H

#include "kbtree/page/builder.h"
#include "kbtree/page/probe.h"
#include "kbtree/page/tail.h"
#include "kbtree/page/trie.h"

#endif /* MVBT_KBTREE_PAGE_H */
