/*
 * format.h
 *	  An mvbt index on disk: the metapage, and the pages of a run.
 *
 * The metapage lists the index's components, and each row is in exactly one.
 * New rows go to the head, a B-link tree whose pages head/page.h describes.  A
 * full head is sealed and converted into a run: a multiversion B-tree (MVBT)
 * that is built once and takes no more rows.  Each component has an owner id,
 * which all its pages carry.
 *
 * Times are int64 instants, and a pair "first" and "last" includes both.
 * docs/internals/mvbt.md gives the byte offsets.
 */
#ifndef MVBT_FORMAT_H
#define MVBT_FORMAT_H

#include "core/storage/storage.h"

#define MVBT_MAGIC 0x4D564254
#define MVBT_FORMAT_VERSION 2 /* 1 has no sparse leaves */

#define MVBT_MAX_RUNS 40

/* A leaf or a directory (an inner node) of a run's MVBT */
#define PAGE_MVBT_NODE PAGE_FIRST_TREE_KIND
/* The root directory, which says which root serves which keys and times */
#define PAGE_MVBT_ROOTS (PAGE_FIRST_TREE_KIND + 1)
/* A page of the side list, which has the null, empty and reversed periods */
#define PAGE_MVBT_SIDE (PAGE_FIRST_TREE_KIND + 2)

/* The root directory's levels count from here, above those of any root. */
#define ROOTS_LEVEL 128

/* A head, as the metapage lists it */
typedef struct Head
{
	uint32 owner; /* 0 if there is no such head */
	BlockNumber root;
	int64 first; /* none of its rows starts earlier; see insert.c */
} Head;

#define EMPTY_HEAD(owner, root) ((Head){owner, root, PG_INT64_MAX})

/* The page at which a tree, or a subtree, is entered */
typedef struct TreeTop
{
	BlockNumber block; /* InvalidBlockNumber if the tree is empty */
	uint32 level;
} TreeTop;

/*
 * A run, as the metapage lists it.  Its open rows are those that last until
 * "last", which in a table of versions stands for "no end yet".
 */
typedef struct Run
{
	int64 first; /* the instants at which the MVBT holds rows */
	int64 last;
	int64 last_closed; /* "last" without the open rows */
	int64 key_min;	   /* of the first key, if that is an ordinal */
	int64 key_max;
	int64 nrows;   /* with the dead and those of the side list */
	int64 ncopies; /* leaf entries; a row has one in each leaf that holds it */
	int64 ndead_rows; /* that VACUUM has removed */
	int64 ndead_copies;
	int64 nside_rows;
	int64 middle_start; /* for estimates: about the median start, */
	int64 last_start;	/* the greatest, */
	int64 nalive;		/* and the rows alive when a typical one starts */
	TreeTop top;		/* of the root directory, or the only root */
	TreeTop side;		/* of the side list */
	uint32 owner;
	BlockNumber chain; /* the page written last, which links to all others */
	BlockNumber chain_end; /* the page that was written first */
	uint32 npages;
	uint32 nleaves;
	uint32 width;		   /* leaves alive at a typical instant */
	uint32 version_splits; /* of nodes, counted for mvbt.structure */
	uint32 key_splits;
	uint32 merges;
	uint8 height;

	/* Not bool, which a damaged page would give an undefined value */
	uint8 has_null_keys;
	uint8 claimed; /* by the holder of the major lock; see merge/merge.h */
	uint8 open_rows_died; /* all are marked, in the leaves alive at "last" */
} Run;

/* The rows of a run that VACUUM has not removed */
static inline int64
run_live_rows(const Run *run)
{
	return run->nrows - run->ndead_rows;
}

/* The body of the metapage */
typedef struct MvbtMeta
{
	StoreMeta store;
	Head head;
	Head sealed; /* on its way to becoming a run */
	uint32 nruns;
	uint32 head_lowerings; /* how often the head's "first" has been lowered */
	Run runs[MVBT_MAX_RUNS];
} MvbtMeta;

/*
 * Two bits for each of 32 rows of a leaf.  VACUUM removes every copy of a row.
 * Anyone may kill a copy of a row that is dead to all snapshots of the primary.
 * That is a hint: a standby ignores it, and VACUUM must still remove the row.
 */
typedef struct RowMarks
{
	uint32 removed;
	uint32 killed;
} RowMarks;

/*
 * A page of a run begins with this.  On a leaf the marks follow, then on every
 * page the columns.  A node whose entries are too large for one page goes on in
 * the page at its right link.
 */
typedef struct NodeHeader
{
	int64 first; /* the instants that the node serves */
	int64 last;
	uint16 nrows;
	uint16 nfollowing; /* pages of this node after this one */
	uint16 weak;	   /* d: the fewest entries ever alive; 0 if it is sparse */
	uint16 capacity;   /* B: it was born with 2d to B - d entries */
	RowMarks marks[FLEXIBLE_ARRAY_MEMBER];
} NodeHeader;

#define NODE_MARKS_OFFSET (PAGE_BODY_START + offsetof(NodeHeader, marks))

static inline Size
node_columns_offset(int level, int nrows)
{
	return NODE_MARKS_OFFSET +
		   (level == 0 ? (nrows + 31) / 32 * sizeof(RowMarks) : 0);
}

#endif /* MVBT_FORMAT_H */
