/*
 * kind.h
 *	  What each tree provides for code that takes any index of ours.
 *
 * That code lies beside or below the trees, and so can't call them by name.
 */
#ifndef MVBT_CORE_AM_KIND_H
#define MVBT_CORE_AM_KIND_H

#include "access/amapi.h"
#include "utils/snapshot.h"

#include "core/am/describe.h"
#include "core/storage/storage.h"

/* All but "open" run as the table's owner, while others may be writing. */
typedef struct TreeKind
{
	ambuild_function build; /* by which its indexes are recognized */

	/* Raises an error for a definition that it can't serve.  Reads no page. */
	Store (*open)(Relation index);

	/* Under AccessShareLock, with an MVCC snapshot taken just before */
	void (*verify)(Relation heap, Relation index, Snapshot snapshot);

	/* Under ShareUpdateExclusiveLock; NULL if the tree has no such thing */
	void (*compact)(Relation heap, Relation index);

	/* For a copy of a page that is in use, from STORE_FIRST_BLOCK on */
	PageFacts (*describe_page)(Relation index, BlockNumber block, Page page);

	/* Fill in the facts that apply to the tree. */
	void (*describe_tree)(Relation index, TreeFacts *facts);

	/* Give a caption, and fill the plot with a few thousand shapes at most. */
	void (*draw)(Relation index, Svg *svg);
} TreeKind;

extern void tree_kind_register(const TreeKind *kind);
extern const TreeKind *tree_kind_of_method(Oid method);
extern const TreeKind *tree_kind_of(Relation index);

#endif /* MVBT_CORE_AM_KIND_H */
