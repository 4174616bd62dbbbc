/*
 * mvbt.h
 *	  The mvbt index access method, as the rest of the extension sees it.
 *
 * An mvbt index finds rows by key and by the period in which they hold.  New
 * rows go into a small B-link tree, the head.  A full head is converted into a
 * run, a multiversion B-tree that is never added to, and runs are merged as in
 * an LSM tree.  docs/internals/mvbt.md has the whole design.
 *
 * handler.c   the IndexAmRoutine and the options; am.h lists its entry points
 * format.h    the metapage and the pages of a run
 * index.c     an open index, and the columns of its rows
 * build.c     CREATE INDEX
 * insert.c    inserting a row
 * vacuum.c    VACUUM and mvbt.compact
 * prune.c     leaving dead rows out before VACUUM comes
 * cost.c      the cost of a scan
 * estimate.c  the selectivity of conditions on time
 * head/       the B-link tree
 * run/        building, reading and searching a run
 * merge/      converting heads and merging runs: when, how and by whom
 * scan/       index scans
 * inspect/    verifying, describing and drawing an index
 */
#ifndef MVBT_MVBT_H
#define MVBT_MVBT_H

#include "access/genam.h"
#include "nodes/pathnodes.h"

#include "core/row/row.h"

/* An order for a scan's rows: by some adjacent keys, then perhaps by start */
typedef struct ScanOrder
{
	int first_key; /* the keys before this have one value in the whole scan */
	int nkeys;
	bool keys_descend; /* nulls are greatest either way */
	bool by_start;
	bool start_descends;
	bool null_starts_first;
} ScanOrder;

/*
 * The planner asks for an order by a scan key of SCAN_ORDER_STRATEGY with this
 * argument.  Its fields are decimal digits, because EXPLAIN shows it.
 */
static inline int32
scan_order_encode(ScanOrder order)
{
	return order.first_key * 1000000 + order.nkeys * 10000 +
		   order.keys_descend * 1000 + order.by_start * 100 +
		   order.start_descends * 10 + order.null_starts_first;
}

static inline ScanOrder
scan_order_decode(int32 code)
{
	return (ScanOrder){code / 1000000,	code / 10000 % 100, code / 1000 % 10,
					   code / 100 % 10, code / 10 % 10,		code % 10};
}

/*
 * Says whether an ordered scan is to return a row, as mvbt_current_row gives it
 */
typedef bool (*RowFilter)(const Row *row, void *argument);

extern void mvbt_init(void);
extern bool is_mvbt_index(const IndexOptInfo *index);
extern Selectivity mvbt_time_selectivity(PlannerInfo *root, IndexOptInfo *index,
										 List *quals, Selectivity others);
extern const RowType *mvbt_current_row(IndexScanDesc desc, Row *row);
extern void mvbt_filter_rows(IndexScanDesc desc, RowFilter filter,
							 void *argument);
extern Edge mvbt_start_of(IndexScanDesc desc, const Row *row);

#endif /* MVBT_MVBT_H */
