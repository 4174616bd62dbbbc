/*
 * kind.h
 *	  What each kind of tree provides for the SQL functions that take any index.
 */
#ifndef MVBT_CORE_AM_KIND_H
#define MVBT_CORE_AM_KIND_H

#include "access/amapi.h"
#include "utils/snapshot.h"

#include "core/storage/storage.h"

/* See inspect/inspect.h. */
struct PageFacts;
struct TreeFacts;
struct Svg;

/* All run as the table's owner, beside writers, in a context of their own. */
typedef struct TreeKind
{
	ambuild_function build; /* by which its indexes are recognized */

	/* Raises an error for a definition that it can't serve.  Reads no page. */
	Store (*open)(Relation index);

	/* Under AccessShareLock, with an MVCC snapshot taken just before */
	void (*verify)(Relation heap, Relation index, Snapshot snapshot);

	/* Under ShareUpdateExclusiveLock; NULL if the tree has no such thing */
	void (*compact)(Relation heap, Relation index);

	/* For a copy of a page that is in use, other than the metapage or a gate */
	struct PageFacts (*describe_page)(Relation index, BlockNumber block,
									  Page page);

	void (*describe_tree)(Relation index, struct TreeFacts *facts);

	/* Give a caption, and fill the plot with a few thousand shapes at most. */
	void (*draw)(Relation index, struct Svg *svg);
} TreeKind;

/* Call it from _PG_init. */
extern void tree_kind_register(const TreeKind *kind);

/* NULL for another access method */
extern const TreeKind *tree_kind_of_method(Oid method);

/* Raises an error for an index of another access method. */
extern const TreeKind *tree_kind_of(Relation index);

#endif /* MVBT_CORE_AM_KIND_H */
