/*
 * mvbt.h
 *	  What the rest of the extension needs of the multiversion B-tree.
 */
#ifndef MVBT_MVBT_H
#define MVBT_MVBT_H

#include "nodes/pathnodes.h"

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

/* For a SCAN_ORDER_STRATEGY key, in decimal digits for EXPLAIN's sake */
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

extern void mvbt_init(void);
extern bool is_mvbt_index(const IndexOptInfo *index);
extern Selectivity mvbt_time_selectivity(PlannerInfo *root, IndexOptInfo *index,
										 List *quals, Selectivity others);

#endif /* MVBT_MVBT_H */
