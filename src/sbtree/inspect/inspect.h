/*
 * inspect.h
 *	  Looking into an sbtree index.  Nothing here changes it.
 *
 *	describe.c	mvbt.stats and mvbt.pages
 *	draw.c		the picture of an index
 *	verify.c	mvbt.verify
 */
#ifndef MVBT_SBTREE_INSPECT_H
#define MVBT_SBTREE_INSPECT_H

#include "core/am/am.h"

/* verify.c */
extern void sbtree_verify(Relation heap, Relation index, Snapshot snapshot);

/* describe.c */
extern PageFacts sbtree_describe_page(Relation index, BlockNumber block,
									  Page page);
extern void sbtree_describe_tree(Relation index, TreeFacts *facts);

/* draw.c */
extern void sbtree_draw(Relation index, Svg *svg);

#endif /* MVBT_SBTREE_INSPECT_H */
