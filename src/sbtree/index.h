/*
 * index.h
 *	  An open sbtree index: its columns, its options, its metapage and the fold
 *	  lock.
 */
#ifndef MVBT_SBTREE_INDEX_H
#define MVBT_SBTREE_INDEX_H

#include "storage/lmgr.h"

#include "core/row/row.h"
#include "sbtree/format.h"

/* An index's definition; lasts as long as the index is open */
typedef struct SbIndex
{
	Relation index;
	Store store;
	TimeColumns time;
	RowType *groups; /* the group columns: the keys before the time */
	int first_value; /* the first column after the period, counted from 0 */
	int nvalues;	 /* those of INCLUDE, and before them any of value_ops */
	Oid value_types[INDEX_MAX_KEYS];
} SbIndex;

/* What the planner needs to estimate the cost of a question */
typedef struct SbShape
{
	int runs;
	int height; /* of the highest tree of steps */
	double pending_pages;
	double removed_share; /* of the rows, since extremes were last exact */
} SbShape;

typedef struct SbOptions
{
	int32 vl_len_;
	int pending_limit; /* in kilobytes */
	int page_rows;	   /* 0 for as many as fit */
} SbOptions;

#define DEFAULT_PENDING_LIMIT 512

/* The most entries that a page may have; only tests lower it. */
static inline int
page_rows_of(const SbIndex *sb)
{
	const SbOptions *options = (const SbOptions *) sb->index->rd_options;

	return options && options->page_rows > 0 ? options->page_rows
											 : PG_INT16_MAX;
}

/*
 * The fold lock lets one session at a time change the settled rows.  It is a
 * heavyweight lock on the metapage's block number, which readers and appending
 * writers don't take.
 */
static inline void
fold_lock(Relation index)
{
	LockPage(index, STORE_META_BLOCK, ExclusiveLock);
}

static inline bool
fold_try_lock(Relation index)
{
	return ConditionalLockPage(index, STORE_META_BLOCK, ExclusiveLock);
}

static inline void
fold_unlock(Relation index)
{
	UnlockPage(index, STORE_META_BLOCK, ExclusiveLock);
}

#ifdef USE_ASSERT_CHECKING
extern bool holds_fold_lock(Relation index);
#endif

extern const SbIndex *sbtree_open(Relation index);
extern const char *index_column_name(Relation index, int column);
extern void meta_read(const SbIndex *sb, SbMeta *copy);
extern SbRun settled_as_one(const Settled *settled);
extern SbShape sbtree_shape(const SbIndex *sb);
extern Bytes page_body(const SbIndex *sb, Buffer buffer, uint8 kind, int level);
extern void page_fill(Page image, uint8 kind, int level, Bytes body);

#endif /* MVBT_SBTREE_INDEX_H */
