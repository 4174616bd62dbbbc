/*
 * load.h
 *	  Building a tree from the bottom up, out of rows that come in order.
 */
#ifndef MVBT_KBTREE_TREE_LOAD_H
#define MVBT_KBTREE_TREE_LOAD_H

#include "kbtree/index.h"

typedef struct Loader Loader;
typedef void (*LeafSink)(void *argument, const char *image);

extern Loader *loader_begin(const KbTree *tree);
extern void loader_divert(Loader *loader, LeafSink sink, void *argument);
extern void loader_add_leaf(Loader *loader, Page image);
extern void loader_add(Loader *loader, const Row *row);
extern void loader_finish(Loader *leaves);

#endif /* MVBT_KBTREE_TREE_LOAD_H */
