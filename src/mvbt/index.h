/*
 * index.h
 *	  An open mvbt index, and the columns of its rows.
 */
#ifndef MVBT_INDEX_H
#define MVBT_INDEX_H

#include "core/row/row.h"
#include "mvbt/format.h"
#include "mvbt/head/head.h"

/* A leaf's row is the keys and then these.  It sorts by keys, start and TID. */
enum
{
	LEAF_START,
	LEAF_BLOCK,
	LEAF_OFFSET,
	LEAF_END,
	LEAF_FLAGS,
	LEAF_INCLUDED
};

/* A directory's row is the child's least keys, its greatest, and then these. */
enum
{
	ENTRY_FIRST,
	ENTRY_LAST,
	ENTRY_CHILD,
	ENTRY_LEVEL
};

/*
 * What follows from an index's definition; it lasts as the relcache entry does.
 */
typedef struct Layout
{
	Store store;
	TimeColumns time;
	int nkeys;			 /* the columns before the time */
	RowType *leaf;		 /* rows of the table, in a head or a run */
	RowType *directory;	 /* entries of a run's inner nodes */
	RowType *head_inner; /* entries of a head's */
} Layout;

typedef struct MvbtOptions
{
	int32 vl_len_;
	int head_pages;
	int page_capacity;
} MvbtOptions;

#define DEFAULT_HEAD_PAGES 128
#define MIN_PAGE_CAPACITY 10

/* An open index.  It holds no resource, so there is nothing to close. */
typedef struct Mvbt
{
	Store store;
	Relation index;
	Relation heap; /* NULL for one who only reads */
	const Layout *layout;
	int head_pages;	   /* a head of so many leaves is full */
	int page_capacity; /* 0 for as many entries as fit */

	/* If set, a merge calls this now and then, with no page locked. */
	void (*during_merge)(const struct Mvbt *mvbt);
} Mvbt;

/* The rows of a run's pages on this level */
static inline const RowType *
level_row_type(const Layout *layout, int level)
{
	return level == 0 ? layout->leaf : layout->directory;
}

/* The number of the column that holds a LEAF_ field */
static inline int
leaf_column(const Layout *layout, int field)
{
	return layout->nkeys + field;
}

/* The number of the column that holds an ENTRY_ field */
static inline int
entry_column(const Layout *layout, int field)
{
	return 2 * layout->nkeys + field;
}

/* The instants that the child of a directory's row serves */
static inline Span
entry_life(const Layout *layout, const Row *entry)
{
	return (Span){row_int(entry, entry_column(layout, ENTRY_FIRST)),
				  row_int(entry, entry_column(layout, ENTRY_LAST))};
}

static inline Period
row_period(const Layout *layout, const Row *row)
{
	return (Period){row_int(row, leaf_column(layout, LEAF_START)),
					row_int(row, leaf_column(layout, LEAF_END)),
					row_int(row, leaf_column(layout, LEAF_FLAGS))};
}

/* A leaf row's heap TID.  "page" is where it was read, if known, for errors. */
static inline ItemPointerData
row_tid(const Mvbt *mvbt, const Row *row, BlockNumber page)
{
	return page_make_tid(mvbt->index, page,
						 row_int(row, leaf_column(mvbt->layout, LEAF_BLOCK)),
						 row_int(row, leaf_column(mvbt->layout, LEAF_OFFSET)));
}

/*
 * Copy a row to the end of an array that has nrows and room for one more.  It
 * may share values with the row before.  Returns what row_copy does.
 */
static inline Size
append_row_copy(const RowType *type, Row *rows, int nrows, const Row *row,
				MemoryContext context)
{
	return row_copy(type, row_at(type, rows, nrows), row,
					nrows > 0 ? row_at(type, rows, nrows - 1) : NULL, context);
}

/* Lock the metapage exclusively, until store_edit_commit, and return a copy. */
static inline MvbtMeta *
mvbt_edit_meta(const Mvbt *mvbt, MetaEdit *edit)
{
	return (MvbtMeta *) store_edit_begin(&mvbt->store, edit);
}

/* A palloc'd copy of the metapage, which must not be locked */
static inline MvbtMeta *
mvbt_copy_meta(const Mvbt *mvbt)
{
	return (MvbtMeta *) store_copy_meta(&mvbt->store);
}

extern int mvbt_compare_keys(const Layout *layout, const Row *a, int a_offset,
							 const Row *b, int b_offset);
extern Run *mvbt_find_run(MvbtMeta *meta, uint32 owner);
extern void mvbt_open(Mvbt *mvbt, Relation heap, Relation index);
extern Span row_instants(const RowType *type, const Row *row);
extern BlinkTree mvbt_head_tree(const Mvbt *mvbt, Head head);
extern int64 mvbt_count_pending(const Mvbt *mvbt, const MvbtMeta *meta);
extern void mvbt_form_row(Relation index, ItemPointer tid, const Datum *values,
						  const bool *is_null, Row *row);
extern void mvbt_form_entry(const Layout *layout, const Row *low,
							const Row *high, int high_offset, Span life,
							TreeTop child, Row *entry);

#endif /* MVBT_INDEX_H */
