/*
 * describe.h
 *	  Looking inside an sbtree index.
 */
#ifndef MVBT_SBTREE_DESCRIBE_H
#define MVBT_SBTREE_DESCRIBE_H

#include "inspect/inspect.h"
#include "sbtree/meta.h"

/* describe.c */
extern PageFacts sbtree_describe_page(Relation index, BlockNumber block,
									  Page page);
extern void sbtree_describe_tree(Relation index, TreeFacts *facts);
extern int64 sbtree_count_pending(const SbIndex *sb, const SbMeta *meta);

/* draw.c */
extern void sbtree_draw(Relation index, Svg *svg);

#endif /* MVBT_SBTREE_DESCRIBE_H */
